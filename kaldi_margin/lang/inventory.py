"""The phones of a lang directory, with or without marks of their place in a word."""

from collections.abc import Sequence
from itertools import chain

_PLACES = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}

Rows = Sequence[Sequence[str]]


def mark_places(phones: Sequence[str]) -> tuple[str, ...]:
    """The phones of a word, with their places."""
    return tuple(
        phone + ("_I", "_E", "_B", "_S")[2 * (at == 1) + (at == len(phones))]
        for at, phone in enumerate(phones, 1)
    )


class Inventory:
    """Unmarked silence comes between words. All forms of a row's phones share a tree."""

    def __init__(self, silences: Rows, speech: Rows, questions: Rows, has_marks: bool) -> None:
        self._has_marks = has_marks
        marks = list(_PLACES) if has_marks else [""]
        quiet_marks = dict.fromkeys(["", *marks])
        quiet = {name: [name + mark for mark in quiet_marks] for name in chain(*silences)}
        spoken = {name: [name + mark for mark in marks] for name in chain(*speech)}
        self._forms = quiet | spoken
        self.sets = [self._forms_of(row) for row in (*silences, *speech)]
        self.silence, self.nonsilence = list(chain(*quiet.values())), list(chain(*spoken.values()))
        self.questions: list[Sequence[str]] = [self._forms_of(row) for row in questions]
        if has_marks:  # A tree may ask about a phone's place.
            self.questions += zip(*spoken.values(), strict=True)
            self.questions += zip(*quiet.values(), strict=True)

    def _forms_of(self, phones: Sequence[str]) -> list[str]:
        return [form for phone in phones for form in self._forms[phone]]

    def marked(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        return mark_places(phones) if self._has_marks else phones

    def places(self) -> dict[str, str]:
        """What Kaldi's `word_boundary.txt` says of each phone. Empty without marks."""
        kinds = ["nonword", *_PLACES.values()]
        rows = self._forms.values() if self._has_marks else []
        return {
            name: kind for row in rows for name, kind in zip(row, kinds[-len(row) :], strict=True)
        }
