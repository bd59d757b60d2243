"""The criteria as a loss, for a network and a training loop of your own."""

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np

from kaldi_margin._util.errors import InputError, Skip, require_extra
from kaldi_margin._util.options import Count, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.data.cache import Example
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.search.loglikes import LOWEST_SCORE
from kaldi_margin.training.loss import (
    Evaluation,
    LatticeFreeObjective,
    ScoresObjective,
    WordObjective,
    key_of,
)

require_extra("nnet", "kaldi_margin.torch")

import torch  # noqa: E402

from kaldi_margin.objectives.dense_torch import TorchBatch, TorchGraphs, TorchSpace  # noqa: E402

__all__ = ["SequenceLoss"]

log = logging.getLogger(__name__)

_IN_TORCH = ("cuda", "xpu")  # The CPU has faster kernels, and Apple's GPU no double precision.


class SequenceLoss(torch.nn.Module):
    """Minus a criterion's objective, as a differentiable function of a network's scores.

    It needs no stored alignments, so the audio may be augmented in any way. Transcripts are matched
    against the lexicon and normalized as in `run`, and other words get guessed pronunciations.

    Without `denlats` it is lattice-free: every string of phones competes, and on a GPU the scores
    stay there. With `denlats`, each call searches a graph of words, on the CPU.

    Parameters
    ----------
    lang : path
        The lang directory.
    ali : path
        A directory from `make_chain_tree`, which defines the pdfs. With `denlats`, the directory of
        the model that its graph was made for.
    denlats : path or None, default=None
        A directory with `dengraph/HCLG.fst`, as from `make_denlats`. Its lattices are not used.
    criterion : str or Criterion, default="large-margin"
        As for `train`. One that reads Gaussians is refused, and one that needs word strings needs
        `denlats`.
    reduction : {"mean", "sum", "none"}, default="mean"
        The mean of the losses of the utterances that have one, their sum, or each of them.
    subsampling : int, default=1
        With `denlats`, how many frames of 10 ms a row of scores serves. Without, a row is a frame
        of the tree, which lasts 30 ms.
    nj : int or None, default=None
        The threads that work on the CPU. None is all cores.
    **options
        The criterion's options, and the settings `acwt`, `ml_weight` and, with `denlats`, `beam`.

    Attributes
    ----------
    num_pdfs : int
        The columns that the scores must have.
    skipped : collections.Counter
        By reason, how many utterances have had no loss and no gradient so far.

    Raises
    ------
    InputError
        If a directory or an option cannot be used.

    Examples
    --------
    >>> import torch
    >>> from kaldi_margin.torch import SequenceLoss
    >>> import kaldi_margin as km
    >>> tree = km.make_chain_tree("data/train", "data/lang", "exp/mono_ali", "work/tree")
    >>> loss = SequenceLoss("data/lang", tree, criterion="mmi")
    >>> scores = torch.zeros(2, 30, loss.num_pdfs, requires_grad=True)
    >>> loss(scores, torch.tensor([30, 2]), ["ONE TWO", "SIX"]).backward()
    >>> bool(scores.grad[0].any()), bool(scores.grad[1].any()), loss.skipped.total()
    (True, False, 1)
    """

    num_pdfs: int
    skipped: Counter[str]

    @checked
    def __init__(
        self,
        lang: PathLike,
        ali: PathLike,
        denlats: PathLike | None = None,
        criterion: str | Criterion = "large-margin",
        reduction: Literal["mean", "sum", "none"] = "mean",
        *,
        subsampling: Count = 1,
        nj: int | None = None,
        **options: Unpack[TrainOptions],
    ) -> None:
        super().__init__()
        self._objective: ScoresObjective
        if denlats is not None:
            places = Path(lang), Path(ali), Path(denlats)
            self._objective = WordObjective(*places, criterion, options, subsampling, nj)
        elif subsampling == 1:
            self._objective = LatticeFreeObjective(Path(lang), Path(ali), criterion, options, nj)
        else:
            raise InputError("subsampling needs denlats. Without it, give a row for every 30 ms")
        self.num_pdfs, self.skipped = self._objective.num_pdfs, Counter()
        self._reduction, self._graphs = reduction, dict[torch.device, TorchGraphs]()

    def forward(
        self, scores: torch.Tensor, lengths: torch.Tensor | Sequence[int], texts: Sequence[str]
    ) -> torch.Tensor:
        """Compute the loss of a batch.

        An utterance that cannot be aligned has no part in the mean, a loss of 0 otherwise, and is
        counted in `skipped`. One whose scores hold NaN or plus infinity has a loss and a gradient
        of NaN.

        Parameters
        ----------
        scores : torch.Tensor of shape (utterances, rows, pdfs)
            Log-likelihoods that are not scaled, such as a network's plain output. They may
            have any float type and be on any device. The padding may hold anything.
        lengths : torch.Tensor or sequence of int
            The rows of each utterance.
        texts : sequence of str
            The transcripts, with spaces between their words.

        Returns
        -------
        torch.Tensor
            The loss, with the type and device of `scores`.

        Raises
        ------
        InputError
            If the arguments' shapes disagree.
        PluginError
            If the criterion fails.

        Examples
        --------
        >>> import torch
        >>> from kaldi_margin.torch import SequenceLoss
        >>> loss = SequenceLoss("data/lang", "exp/mono_ali", "exp/mono_denlats", reduction="none")
        >>> loss(torch.zeros(2, 30, 62), [30, 25], ["ONE", "TWO"]).shape
        torch.Size([2])
        """
        rows = torch.as_tensor(lengths).tolist()
        self._check(scores, rows, texts)
        precision = torch.float64 if scores.dtype == torch.float64 else torch.float32
        objective, matrices = self._objective, scores.detach().to(precision)
        if isinstance(objective, LatticeFreeObjective) and scores.device.type in _IN_TORCH:
            found = self._on_device(objective, matrices, rows, texts)
        else:
            found = objective(matrices.cpu().numpy(), rows, texts)
        for key, reason in found.skipped.items():
            if reason not in self.skipped:
                log.warning("SequenceLoss skips utterances with %s, such as %s", reason, key)
            self.skipped[reason] += 1
        values, slopes = (
            torch.tensor(found.objectives, dtype=precision),
            torch.as_tensor(found.gradients),
        )
        losses = -_Known.apply(scores, values, slopes)  # type: ignore[no-untyped-call]
        if self._reduction != "none":
            count = max(len(texts) - len(found.skipped), 1) if self._reduction == "mean" else 1
            losses = losses.sum() / count
        return losses.to(scores.dtype)

    def _on_device(
        self,
        objective: LatticeFreeObjective,
        scores: torch.Tensor,
        rows: Sequence[int],
        texts: Sequence[str],
    ) -> Evaluation:
        device, config, references = scores.device, objective.config, {}
        if device not in self._graphs:
            self._graphs[device] = TorchGraphs.of([config.graph], device)
        for index, text in enumerate(texts):
            with contextlib.suppress(Skip):
                references[index] = objective.reference(text)
        is_padding = torch.arange(scores.shape[1]) >= torch.tensor(rows)[:, None]
        scores = scores.masked_fill(is_padding[:, :, None].to(device), 0)
        are_finite = (scores < math.inf).flatten(1).all(1).tolist()
        scores = scores[list(references)].nan_to_num(0, 0).clamp(min=LOWEST_SCORE)
        paths = [own.paths for _, own in references.values()]
        batch = TorchBatch(
            config, self._graphs[device], paths, scores, [rows[i] for i in references]
        )

        def space(index: int, _: object) -> TorchSpace:
            # For one that has no reference, this raises its Skip again.
            words, reference = references.get(index) or objective.reference(texts[index])
            example = Example(key_of(index, texts), words, words, words, 0, None)
            return TorchSpace(batch, list(references).index(index), example, reference)

        gradients = scores.new_zeros(len(texts), *scores.shape[1:])
        return objective.evaluate(space, texts, rows, are_finite, gradients, 1)

    def _check(self, scores: torch.Tensor, rows: Any, texts: Sequence[str]) -> None:
        if scores.ndim != 3 or scores.shape[2] != self.num_pdfs or not scores.is_floating_point():
            raise InputError(
                f"scores must be floats of shape [utterances, rows, {self.num_pdfs}], not "
                f"{scores.dtype} of shape {list(scores.shape)}"
            )
        count, longest, _ = scores.shape
        if (
            isinstance(texts, str)
            or len(texts) != count
            or not all(isinstance(t, str) for t in texts)
        ):
            raise InputError(f"texts must be {count} strings, one for each utterance of the scores")
        if np.shape(rows) != (count,) or not all(
            isinstance(n, int) and 0 <= n <= longest for n in rows
        ):
            raise InputError(
                f"lengths must be {count} whole numbers from 0 to {longest}, not {rows}"
            )


class _Known(torch.autograd.Function):
    """Values, [utterances], whose gradients by the scores are known already."""

    @staticmethod
    def forward(context: Any, scores: torch.Tensor, values: Any, gradients: Any) -> torch.Tensor:
        context.save_for_backward(gradients.to(scores.device))
        return values.to(scores.device, copy=True)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slopes: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return slopes[:, None, None] * context.saved_tensors[0], None, None
