"""HMM topologies and the transition model.

The vocabulary is Kaldi's:

phone             a positive integer from `phones.txt`
HMM state         an index into the phone's topology; the last state is final and emits nothing
pdf class         which of the phone's outputs an HMM state uses
pdf               an index of a Gaussian mixture, from 0; the tree gives it for a pdf class
transition state  a tuple (phone, HMM state, forward pdf, self-loop pdf)
transition-id     a transition state and one transition out of it, from 1; `tid` for short
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_margin._util.types import Array

NO_PDF = -1


class HmmState(NamedTuple):
    forward_class: int
    self_loop_class: int
    transitions: tuple[tuple[int, float], ...]  # (destination state, probability)


# A chain model's phone has one pdf as it begins, and another while it lasts.
CHAIN_HMM = HmmState(0, 1, ((0, 0.5), (1, 0.5))), HmmState(NO_PDF, NO_PDF, ())


@dataclass(frozen=True)
class Topology:
    entries: tuple[tuple[HmmState, ...], ...]
    entry_of: dict[int, int]  # by phone

    def __getitem__(self, phone: int) -> tuple[HmmState, ...]:
        return self.entries[self.entry_of[phone]]

    @property
    def is_hmm(self) -> bool:
        """Whether each state emits the same pdf on all its transitions."""
        return all(s.forward_class == s.self_loop_class for e in self.entries for s in e)


@dataclass(eq=False)
class TransitionModel:
    """Tables indexed by transition-id. Index 0, the epsilon label, holds a filler."""

    topology: Topology
    states: Array  # [transition states, 4]
    log_probs: Array = field(default_factory=lambda: np.zeros(0))  # If empty, the topology's.

    def __post_init__(self) -> None:
        rows = [(0, 0, 0, 0, 0, 0, 0)]
        priors = [1.0]
        for index, (phone, hmm_state, forward_pdf, loop_pdf) in enumerate(self.states.tolist()):
            hmm = self.topology[phone]
            for target, probability in hmm[hmm_state].transitions:
                pdf = loop_pdf if target == hmm_state else forward_pdf
                pdf_class = hmm[hmm_state][target == hmm_state]
                rows.append(
                    (index, phone, hmm_state, pdf, target, target == len(hmm) - 1, pdf_class)
                )
                priors.append(probability)
        columns = np.array(rows, np.int32).T.copy()
        self.state, self.phone, self.hmm_state, self.pdf, self.target = columns[:5]
        self.ends_phone, self.pdf_class = columns[5].astype(bool), columns[6]
        self.is_self_loop = self.target == self.hmm_state
        if len(self.log_probs) == 0:
            self.log_probs = np.log(np.maximum(priors, 1e-30))

        # Where in a phone's HMM each transition leaves from and arrives. 0 is between phones.
        places = self.phone.astype(np.int64) << 20
        self.leaves = np.where(self.hmm_state == 0, 0, places + self.hmm_state)
        self.arrives = np.where(self.ends_phone | (self.target == 0), 0, places + self.target)

    @property
    def num_tids(self) -> int:
        return len(self.pdf) - 1

    @property
    def num_pdfs(self) -> int:
        return int(self.pdf.max()) + 1

    def describe(self) -> dict[str, int]:
        return {
            "phones": len(self.topology.entry_of),
            "pdfs": self.num_pdfs,
            "transition_ids": self.num_tids,
            "transition_states": len(self.states),
        }

    @cached_property
    def first_tid(self) -> Array:
        """By transition state."""
        return np.searchsorted(self.state[1:], np.arange(len(self.states))) + 1

    def find_states(self, tuples: Array) -> Array:
        """The transition states with these [n, 4] fields. Raises ValueError if one is missing."""
        shape, codes, order = self._index
        wanted = np.ravel_multi_index(tuple(tuples.T), shape, mode="clip")
        found = order[np.minimum(codes.searchsorted(wanted), len(codes) - 1)]
        for phone, hmm_state, *_ in tuples[(self.states[found] != tuples).any(axis=1)][:1]:
            raise ValueError(
                f"there is no HMM for state {hmm_state} of phone {phone} in some context"
            )
        return found

    @cached_property
    def _index(self) -> tuple[tuple[int, ...], Array, Array]:
        shape = tuple((self.states.max(axis=0) + 1).tolist())
        codes = np.ravel_multi_index(tuple(self.states.T), shape)
        return shape, np.sort(codes), codes.argsort()

    def costs(self, self_loop_scale: float) -> Array:
        """The graph cost of each transition-id. Only the choice to stay or leave is scaled."""
        loops = self.is_self_loop.copy()
        loops[0] = False
        stay = np.bincount(self.state[loops], np.exp(self.log_probs[loops]), len(self.states))
        leave = np.log(np.maximum(1 - stay, 1e-10))[self.state]
        costs = np.where(
            loops, -self_loop_scale * self.log_probs, (1 - self_loop_scale) * leave - self.log_probs
        )
        costs[0] = 0
        return costs

    def phones_of(self, alignment: Array) -> Array:
        """Its string of phones, with the silences."""
        return self.phone[alignment[self.phone_starts(alignment)]]

    def phone_starts(self, alignment: Array) -> Array:
        """The first frame of each phone, whether self-loops follow their transition or lead it."""
        loops, ends = self.is_self_loop[alignment], self.ends_phone[alignment]
        states = self.state[alignment]
        if len(alignment) == 0:
            return np.zeros(0, np.int64)
        if loops[0] or (loops[1:] & (states[1:] != states[:-1])).any():
            return np.append(0, np.flatnonzero(ends[:-1]) + 1)
        forward = np.flatnonzero(~loops)
        return np.append(0, forward[1:][ends[forward[:-1]]])
