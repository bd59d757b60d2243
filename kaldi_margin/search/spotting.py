"""Finding the words of a transcript in audio that may have more words, or fewer.

The transcript is one string of states, with an optional pause after each word. Beside it is a
filler, which takes any sound. A path may leave the string for the filler at the end of any word,
and come back at the start of any other. The search goes block by block and remembers only the ends
of words, so time and memory grow linearly.

Scores are on a scale that is the same for every model: at each frame, the filler has 0, and the
best of all pdfs is 1 above a typical one.
"""

from typing import NamedTuple

import numpy as np

from kaldi_margin._util.jit import kernel
from kaldi_margin._util.types import Array
from kaldi_margin.search.loglikes import Loglikes

PAUSE, FILLER = -1, -2  # in place of a pdf; the second also in place of a word

_LEAVE, _RETURN = 2.0, 2.0  # costs: to the filler, and back to the next word
_DISTANCE, _BACKWARD = 0.3, 1.5  # more for each factor of e in the words passed, and for going back
_BEAM = 8.0
_LOWEST, _HIGHEST = -1.0, 0.5  # of a frame's score
# How many words ahead a path may come back: at any time; after a pause, or if the filler leads; and
# now and then, once no words have been sure for a while.
_NEAR, _MIDDLE, _FAR = 4, 120, 30_000
_A_WHILE, _NOW_AND_THEN = 200, 12  # frames
_MOST_ENDS = 64  # of words, that are remembered at one frame. Only good ones get the second half.
_SURE, _ENOUGH = 4, 100  # words in a row that are seldom chance; frames that give a `gain`


class Script(NamedTuple):
    """State 0 is a pause. Then each word has its states, and a pause."""

    pdfs: Array  # [states] int32
    firsts: Array  # [words + 1]: each word's first state, and then the number of states
    owners: Array  # [states]: each state's word; -1 for state 0


class Frames(NamedTuple):
    """What the search must know of a block of frames beside its log-likelihoods, [frames] each."""

    filler: Array  # the log-likelihood that scores 0
    unit: Array  # and how much more scores 1
    pause: Array  # the score of a pause
    is_quiet: Array  # whether it sounds like one


class _Tokens(NamedTuple):
    """The best path so far into each state that is alive. The last state is the filler."""

    alive: Array  # [states + 2] int32; the first `sizes[0]` count
    scores: Array  # [states + 1], by state, as are the next two
    links: Array  # the path's last finished stretch, as a row of the history
    since: Array  # the frame at which it entered its present word, or the filler
    sizes: Array  # [2]: states alive, and rows of the history


class _History(NamedTuple):
    """Each row is a stretch of some path: a word, or the filler. Row 0 begins them all."""

    before: Array  # [rows] int32, as are the next six: the path's row before this one
    word: Array
    start: Array  # frames
    end: Array
    run: Array  # how many words in a row of the transcript end here
    place: Array  # the word that is expected next. A few words found by chance do not move it.
    sure: Array  # the frame at which the last sure word ended
    score: Array  # [rows]: the path's, at the end


class Spotter:
    """Give it the blocks of one utterance in turn, and then ask for the `best_path`."""

    def __init__(self, script: Script) -> None:
        size, self._script, self._frames = len(script.pdfs) + 1, script, 0
        alive, links, since = np.zeros((3, size + 1), np.int32)
        self._tokens = _Tokens(alive, np.full(size, -np.inf), links, since, np.ones(2, np.int64))
        self._history = _History._make([*np.zeros((7, 1), np.int32), np.zeros(1)])
        self._tokens.scores[0], self._history.word[0] = 0, -1

    def advance(self, loglikes: Loglikes, frames: Frames) -> None:
        needed = self._tokens.sizes[1] + (_MOST_ENDS + 2) * len(frames.filler)
        if needed > len(self._history.word):
            self._history = _History._make(np.pad(column, (0, needed)) for column in self._history)
        _advance(self._script, loglikes, frames, self._frames, self._tokens, self._history)
        self._frames += len(frames.filler)

    def gain(self, first: int) -> float | None:
        """The score of a frame in the words that the leading path is sure of, since frame `first`.

        None if it has too few of those.
        """
        history, row = self._history, self._tokens.links[self._tokens.scores.argmax()]
        total, frames = 0.0, 0
        while row and history.start[row] >= first:
            if history.run[row] >= _SURE:
                total += history.score[row] - history.score[history.before[row]]
                frames += history.end[row] - history.start[row]
            row = history.before[row]
        return total / frames if frames >= _ENOUGH else None

    def best_path(self) -> Array:
        """[stretches, 3]: a word's place in the transcript, or FILLER; its start; and its end.

        Between the stretches lie pauses. The words need not be in order.
        """
        (pdfs, firsts, owners), (_, scores, links, since, _) = self._script, self._tokens
        last, filler, history = len(firsts) - 2, len(pdfs), self._history
        may_end = np.r_[(pdfs == PAUSE) | np.r_[pdfs[1:] == PAUSE, False], True]
        is_done = history.word[links[filler]] == last
        costs = np.r_[(_LEAVE + _RETURN) * (owners != last), _RETURN * (not is_done)]
        state = int(np.where(may_end, scores - costs, -np.inf).argmax())
        rows, row = [], links[state]
        if state == filler or pdfs[state] != PAUSE:
            rows.append((FILLER if state == filler else owners[state], since[state], self._frames))
        while row:
            rows.append((history.word[row], history.start[row], history.end[row]))
            row = history.before[row]
        return np.array([own for own in rows[::-1] if own[2] > own[1]], np.int64).reshape(-1, 3)


@kernel
def _advance(
    script: Script,
    loglikes: Loglikes,
    frames: Frames,
    start: int,  # the block's first frame
    tokens: _Tokens,
    history: _History,
) -> None:
    pdfs, (alive, scores, links, _, sizes) = script.pdfs, tokens
    filler, wanted = len(pdfs), np.empty(len(pdfs), np.uint32)
    for t in range(len(frames.filler)):
        leader = alive[0]
        for state in alive[: sizes[0]]:
            leader = state if scores[state] > scores[leader] else leader
        best, is_lost = scores[leader], scores[filler] > scores[leader] - 1
        _move_on(script, tokens, history, start + t, leader)
        if scores[filler] - _RETURN > best - _BEAM and not frames.is_quiet[t]:
            behind, ahead = (_NEAR, _MIDDLE) if pdfs[leader] == PAUSE else (0, _NEAR)
            if is_lost:
                behind = ahead = _MIDDLE
            if t % _NOW_AND_THEN == 0 and start + t > history.sure[links[leader]] + _A_WHILE:
                behind = ahead = _FAR
            _come_back(script, tokens, history, start + t, behind, ahead)

        asked = 0
        for state in alive[: sizes[0]]:
            if state < filler and pdfs[state] >= 0:
                wanted[asked] = pdfs[state]
                asked += 1
        loglikes.prepare(t, wanted[:asked])
        best, base = -np.inf, max(frames.pause[t], 0.0)  # The filler takes pauses too.
        for state in alive[: sizes[0]]:
            if state < filler and pdfs[state] != FILLER:
                score = frames.pause[t]
                if pdfs[state] != PAUSE:
                    score = (loglikes.at(t, pdfs[state]) - frames.filler[t]) / frames.unit[t]
                scores[state] += min(max(score, _LOWEST), _HIGHEST) - base
            best = max(best, scores[state])
        kept = 0
        for i in range(sizes[0]):
            if scores[alive[i]] > best - _BEAM or alive[i] == filler:
                alive[kept] = alive[i]
                kept += 1
            else:
                scores[alive[i]] = -np.inf
        sizes[0] = kept


@kernel
def _move_on(script: Script, tokens: _Tokens, history: _History, now: int, leader: int) -> None:
    """Let each path go to its next state, and the best that is between words go to the filler."""
    (pdfs, _, owners), (alive, scores, links, since, sizes) = script, tokens
    filler, count, free, best = len(pdfs), sizes[0], _MOST_ENDS, scores[leader]
    exit_score, exit_link = scores[filler] + _LEAVE, -1
    # As they were before any moved, so that no path moves twice.
    old_scores, old_links = np.empty(count), np.empty((count, 2), np.int32)
    for i in range(count):
        state = np.uint32(alive[i])
        old_scores[i], old_links[i, 0], old_links[i, 1] = scores[state], links[state], since[state]
    for i in range(count):
        state = alive[i]
        if state == filler:
            continue
        score, link, entered, last = old_scores[i], old_links[i, 0], old_links[i, 1], state + 1
        if pdfs[state] == PAUSE:
            entered = now
        elif pdfs[state + 1] == PAUSE:
            if state != leader and (free == 0 or (2 * free <= _MOST_ENDS and score < best - 2)):
                continue
            free -= state != leader
            link = _remember(history, sizes, link, owners[state], entered, now, score)
            entered, last = now, state + 2
        if entered == now and score > exit_score:
            exit_score, exit_link = score, link
        for to in range(state + 1, min(last + 1, filler)):
            if score > scores[to]:
                alive[sizes[0]] = to
                sizes[0] += scores[to] == -np.inf
                scores[to], links[to], since[to] = score, link, entered
    if exit_link >= 0:
        alive[sizes[0]] = filler
        sizes[0] += scores[filler] == -np.inf
        scores[filler], links[filler], since[filler] = exit_score - _LEAVE, exit_link, now


@kernel
def _come_back(
    script: Script, tokens: _Tokens, history: _History, now: int, behind: int, ahead: int
) -> None:
    """Let the filler's path enter the words that lie so far behind and ahead of its place."""
    firsts, (alive, scores, links, since, sizes) = script.firsts, tokens
    filler = len(script.pdfs)
    row = _remember(history, sizes, links[filler], FILLER, since[filler], now, scores[filler])
    place = history.place[row]
    for word in range(max(place - behind, 0), min(place + ahead + 1, len(firsts) - 1)):
        cost = _RETURN + _DISTANCE * np.log1p(abs(word - place)) + _BACKWARD * (word < place)
        to = firsts[word]
        if scores[filler] - cost > scores[to]:
            alive[sizes[0]] = to
            sizes[0] += scores[to] == -np.inf
            scores[to], links[to], since[to] = scores[filler] - cost, row, now


@kernel
def _remember(
    history: _History, sizes: Array, before: int, word: int, start: int, end: int, score: float
) -> int:
    """Add a row, and return its number. `sizes` is the tokens'."""
    row, place = sizes[1], history.place[before]
    run = 0 if word == FILLER else history.run[before] + 1
    history.before[row], history.word[row], history.run[row] = before, word, run
    history.start[row], history.end[row], history.score[row] = start, end, score
    history.place[row] = word + 1 if run >= _SURE or word == place else place
    history.sure[row] = end if run >= _SURE else history.sure[before]
    sizes[1] += 1
    return row
