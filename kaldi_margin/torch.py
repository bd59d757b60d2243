"""The criteria as a loss, for a network and a training loop of your own."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np

from kaldi_margin._util.errors import InputError, require_extra
from kaldi_margin._util.options import Count, checked
from kaldi_margin._util.types import PathLike
from kaldi_margin.keywords import TrainOptions
from kaldi_margin.plugin.criterion import Criterion
from kaldi_margin.training.loss import ScoresObjective

require_extra("nnet", "kaldi_margin.torch")

import torch  # noqa: E402

__all__ = ["SequenceLoss"]

log = logging.getLogger(__name__)


class SequenceLoss(torch.nn.Module):
    """Minus a criterion's objective, as a differentiable function of a network's scores.

    Each call searches the graph for the transcript's alignments and for its competitors. It needs
    no stored alignments, so the audio may be augmented in any way. The search runs on the CPU.

    Parameters
    ----------
    lang : path
        The lang directory.
    ali : path
        A directory with `final.mdl`, of which only the transitions are read. They define the pdfs.
    denlats : path
        A directory with `dengraph/HCLG.fst`, as from `make_denlats`. Its lattices are not used.
    criterion : str or Criterion, default="large-margin"
        As for `train`. One that reads Gaussians is refused.
    reduction : {"mean", "sum", "none"}, default="mean"
        The mean of the utterances' losses, their sum, or each of them.
    subsampling : int, default=1
        How many frames of 10 ms a row of scores serves.
    nj : int or None, default=None
        The threads that search. None is all cores.
    **options
        The criterion's options, and the settings `acwt`, `beam` and `ml_weight`.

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
    >>> loss = SequenceLoss("data/lang", "exp/mono_ali", "exp/mono_denlats", criterion="mmi")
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
        denlats: PathLike,
        criterion: str | Criterion = "large-margin",
        reduction: Literal["mean", "sum", "none"] = "mean",
        *,
        subsampling: Count = 1,
        nj: int | None = None,
        **options: Unpack[TrainOptions],
    ) -> None:
        super().__init__()
        self._reduction, self._subsampling = reduction, subsampling
        self._objective = ScoresObjective(
            Path(lang), Path(ali), Path(denlats), criterion, options, nj
        )
        self.num_pdfs, self.skipped = self._objective.num_pdfs, Counter()

    def forward(
        self, scores: torch.Tensor, lengths: torch.Tensor | Sequence[int], texts: Sequence[str]
    ) -> torch.Tensor:
        """Compute the loss of a batch.

        An utterance that cannot be aligned has a loss of 0, and is counted in `skipped`. One whose
        scores hold NaN or plus infinity has a loss and a gradient of NaN.

        Parameters
        ----------
        scores : torch.Tensor of shape (utterances, rows, pdfs)
            Log-likelihoods that are not scaled, such as log posteriors less log priors. They may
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
        # The search has single and double precision.
        precision = torch.float64 if scores.dtype == torch.float64 else torch.float32
        matrices = scores.detach().to("cpu", precision).numpy()
        found = self._objective(matrices, rows, texts, self._subsampling)
        for key, reason in found.skipped.items():
            if reason not in self.skipped:
                log.warning("SequenceLoss skips utterances with %s, such as %s", reason, key)
            self.skipped[reason] += 1
        slopes = np.negative(found.gradients, out=found.gradients)
        losses = _Known.apply(scores, -found.objectives, slopes)  # type: ignore[no-untyped-call]
        if self._reduction != "none":
            losses = losses.mean() if self._reduction == "mean" else losses.sum()
        return losses.to(scores.dtype)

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
    """Losses, [utterances], whose gradients by the scores are known already."""

    @staticmethod
    def forward(context: Any, scores: torch.Tensor, losses: Any, gradients: Any) -> torch.Tensor:
        context.save_for_backward(torch.from_numpy(gradients).to(scores.device))
        return torch.from_numpy(losses).to(scores.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slopes: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return slopes[:, None, None] * context.saved_tensors[0], None, None
