"""The phones of a lang directory, with or without marks of their place in a word."""

from collections.abc import Sequence

_PLACES = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}


class Inventory:
    """Unmarked silence comes between words. The forms of one phone are a set, and share a tree."""

    def __init__(self, silences: Sequence[str], speech: Sequence[str], has_marks: bool) -> None:
        self._has_marks = has_marks
        marks = list(_PLACES) if has_marks else [""]
        quiet = [[name + mark for mark in dict.fromkeys(["", *marks])] for name in silences]
        spoken = [[name + mark for mark in marks] for name in speech]
        self.sets = quiet + spoken
        self.silence, self.nonsilence = (
            [name for row in rows for name in row] for rows in (quiet, spoken)
        )
        # A tree may ask about a phone's place.
        self.questions: list[Sequence[str]] = (
            [*zip(*spoken, strict=True), *zip(*quiet, strict=True)] if has_marks else []
        )

    def marked(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        if not self._has_marks:
            return phones
        marks = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
        return tuple(phone + mark for phone, mark in zip(phones, marks, strict=True))

    def places(self) -> dict[str, str]:
        """What Kaldi's `word_boundary.txt` says of each phone. Empty without marks."""
        kinds = ["nonword", *_PLACES.values()]
        rows = self.sets if self._has_marks else []
        return {
            name: kind for row in rows for name, kind in zip(row, kinds[-len(row) :], strict=True)
        }
