"""Dividing words into pieces, from which a language model can build words that it never saw."""

import io
from collections import Counter
from collections.abc import Sequence

from kaldi_margin.kaldi.lang import CONTINUES
from kaldi_margin.language.letters import APOSTROPHE, letters_of

_SPACE = "\u2581"  # sentencepiece's mark of a word's start
_MOST_PIECES = 8000


def divide_words(counts: Counter[str]) -> dict[str, list[str]]:
    """Each word's pieces, of about half as many kinds as there are words.

    All but the first begin with CONTINUES. Frequent words stay whole.
    """
    import sentencepiece

    model, characters = io.BytesIO(), {character for word in counts for character in word}
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=(f"{word}\t{count}" for word, count in sorted(counts.items())),
        input_format="tsv",
        model_writer=model,
        model_type="bpe",
        vocab_size=min(len(counts) // 2, _MOST_PIECES) + len(characters) + 4,
        hard_vocab_limit=False,
        character_coverage=1.0,
        normalization_rule_name="identity",
        split_by_unicode_script=False,
        num_threads=1,
        minloglevel=2,
    )
    encode = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue()).encode
    return {word: _marked(encode(word, out_type=str)) for word in counts}


def _marked(pieces: Sequence[str]) -> list[str]:
    """A piece that has no sound of its own, such as a hyphen, is joined to a neighbour."""
    joined: list[str] = []
    for piece in (piece.removeprefix(_SPACE) for piece in pieces):
        if joined and not (_has_sound(piece) and _has_sound(joined[-1])):
            joined[-1] += piece
        else:
            joined.append(piece)
    return [joined[0], *(CONTINUES + piece for piece in joined[1:])]


def _has_sound(piece: str) -> bool:
    return any(x != APOSTROPHE and not "\u0300" <= x <= "\u036f" for x in letters_of(piece))
