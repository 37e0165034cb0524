"""Every set of faults, fewest first, while the budget of runs allows; and samples beyond that."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial

import numpy as np

from scenarios.exploring.attempts import Attempts, Tried
from scenarios.exploring.moves import Addition, Job, Walk, carry_out, closeness, has_delays, possible
from scenarios.exploring.shrinking import shrunk
from scenarios.study.workers import in_order
from sim import streams
from sim.engine.faults import Injected

# Work is handed out in batches that grow between these numbers of pieces, whatever the number of workers.
_FIRST_BATCH, _LARGEST_BATCH, _JOBS_IN_A_BATCH = 16, 512, 16
# The last size is tried in a random order, and not by samples that may repeat, if this share of it is within reach.
_WORTH_LISTING = 0.25


class Search:
    """Every set of up to `complete` faults has been tried; `sets` counts the distinct ones tried of each size.

    `failure` was first seen in run number `found_after`. `worst` has the largest error, if that is sought.
    """

    def __init__(
        self, attempts: Attempts, most: int, budget: int, jobs: int | None, progress: Callable[[int, int], object]
    ) -> None:
        self._attempts, self._most, self._budget, self._jobs, self._progress = attempts, most, budget, jobs, progress
        self._rng = streams.generator(attempts.setup.seed, "explore")
        self._seen: set[frozenset[Injected]] = set()
        self._walks, self._batch = 0, _FIRST_BATCH
        self.runs = self.found_after = self.complete = 0
        self.failure: Tried | None = None
        self.plain = self.worst = attempts(())
        self._parents = [self.plain]

    @property
    def sets(self) -> Counter[int]:
        return Counter(map(len, self._seen))

    def run(self, shrinking: Callable[[int], object] | None = None) -> None:
        """`shrinking` is told the number of each failing run, before that is shrunk."""
        self._note(self.plain)
        smallest = None
        while True:
            self._descend()
            if self.failure is None:
                break
            if shrinking and self.failure.faults:
                shrinking(self.runs)
            smallest, self.failure = shrunk(self._attempts, self.failure, self._jobs), None
            # A failure that was sampled may need fewer faults elsewhere, so the rest of the budget seeks that.
            self._most = len(smallest.faults) - 1
        self.failure = smallest

    def _descend(self) -> None:
        while self._going and self.complete < self._most:
            if not self._try_all(self.complete + 1):
                self._sample()
                return

    @property
    def _going(self) -> bool:
        return self.failure is None and self.runs < self._budget

    def _try_all(self, size: int) -> bool:
        """Whether every set of this size was tried. It gives up early if that is out of reach."""
        pieces = self._additions(limit=(self._budget - self.runs) / (_WORTH_LISTING if size == self._most else 1))
        if pieces is None:
            return False
        children: dict[frozenset[Injected], Tried] = {}
        first_run, done = self.runs, 0
        while done < len(pieces):
            cost = (self.runs - first_run) / done if done else 1.0
            left = self._budget - self.runs
            if not self._going or (size < self._most and cost * (len(pieces) - done) > left):
                return False
            batch = pieces[done : done + min(self._batch, math.ceil(left / max(cost, 1)))]
            for tried in self._carried_out(batch):
                if tried is None:
                    return False
                if tried.timeline and len(tried.faults) == size:
                    children.setdefault(frozenset(tried.faults), tried)
            done += len(batch)
        self.complete, self._parents = size, list(children.values())
        return True

    def _additions(self, limit: float) -> list[Addition] | None:
        """In a random order that favours faults close together, or None if there are more than the limit."""
        pieces: dict[object, Addition] = {}
        for parent in self._parents:
            for fault in possible(self._attempts, parent):
                # Which delays matter depends on the other faults, so those are swept from every side.
                key = (parent.faults, fault) if has_delays(fault) else frozenset((*parent.faults, fault))
                pieces.setdefault(key, Addition(parent, fault))
            if len(pieces) > limit:
                return None
        listed = list(pieces.values())
        weights = [closeness(parent.timeline, (*parent.faults, fault)) for parent, fault in listed if parent.timeline]
        return [listed[place] for place in np.argsort(self._rng.exponential(size=len(listed)) / weights)]

    def _sample(self) -> None:
        """Each mix of actions is as likely a start as another, and within it the faults that lie close together."""
        mixes = [tuple(sorted(fault.action for fault in parent.faults)) for parent in self._parents]
        weights = np.array([closeness(own.timeline, own.faults) for own in self._parents if own.timeline])
        numbers = {own: number for number, own in enumerate(dict.fromkeys(mixes))}
        mix = np.array([numbers[own] for own in mixes])
        shares = weights / np.bincount(mix, weights)[mix] / (mix.max() + 1)
        while self._going:
            before, steps = self.runs, self._most - self.complete
            count = min(self._batch, math.ceil((self._budget - self.runs) / steps))
            starts = self._rng.choice(len(shares), count, p=shares)
            for _ in self._carried_out([self._walk(self._parents[place]) for place in starts]):
                pass
            if self.runs == before:
                return

    def _walk(self, start: Tried) -> Walk:
        """From one of the largest sets that were all tried; or, half the time, from the worst less one fault."""
        rng, worst = self._rng, self.worst
        if self._attempts.maximise and worst.faults and rng.random() < 0.5:
            spare = rng.integers(len(worst.faults)) if len(worst.faults) >= self._most else -1
            start = Tried(tuple(own for place, own in enumerate(worst.faults) if place != spare), "", math.nan, None)
        self._walks += 1
        return Walk(start, self._most, self._walks)

    def _carried_out(self, pieces: Sequence[Addition | Walk]) -> Iterator[Tried | None]:
        """The runs in the order of the pieces, wherever they were made. None ends them if the search must stop."""
        size, left = math.ceil(len(pieces) / _JOBS_IN_A_BATCH), self._budget - self.runs
        # One run beyond the budget shows that a piece was cut short.
        jobs = [Job(pieces[start : start + size], left + 1, self._most) for start in range(0, len(pieces), size)]
        # Many bugs show in the first few runs, sooner than workers could start.
        workers = 1 if self._batch == _FIRST_BATCH else self._jobs
        self._batch = min(2 * self._batch, _LARGEST_BATCH)
        with closing(in_order(partial(carry_out, self._attempts), jobs, workers)) as results:
            for runs in results:
                for tried in (tried for own in runs for tried in own):
                    if self.runs < self._budget:
                        self._note(tried)
                        if not self.failure:
                            yield tried
                            continue
                    yield None
                    return
                self._progress(self.runs, self._budget)

    def _note(self, tried: Tried) -> None:
        self.runs += 1
        self._seen.add(frozenset(tried.faults))
        if tried.failure:
            self.failure, self.found_after = tried, self.found_after or self.runs
        elif tried.error > self.worst.error * (1 + 1e-9) or (math.isnan(self.worst.error) and tried.error >= 0):
            self.worst = tried
