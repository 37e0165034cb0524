"""The method `online`: what the nodes reported in one trial, against the truth."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from estimators.numerics.points import aligned
from estimators.result import SIGMA, VALUE, Estimate, solution_of
from estimators.tools.stability import mtie, tdev
from scenarios.definition.setup import Setup
from scenarios.study.scoring import REPORTED, Score, Target, failure, root_mean
from scenarios.study.tallies import Tallies
from sim.recording.reports import Values
from sim.run import Run, hops_of, reported_of, world_of
from sim.utilities.arrays import Array, groups
from sim.utilities.decimals import FEMTO
from sim.utilities.errors import InputError, listing

STABILITY = {"mtie": mtie, "tdev": tdev}
# The hops of a node that the reference's messages cannot reach.
UNREACHED = -1
# Errors over time are grouped into this many equal stretches of the run.
_STRETCHES = 40
# With no tolerance stated, a node has converged once it stays within this multiple of its later half's worst error.
_STEADY = 3.0
# No tolerance is finer than the rounding of a noise-free run.
_ROUNDING = {"position": 1e-6, "time": 1e-13, "range": 1e-6}
# The start-up is warned of when it makes the RMSE this many times what it is afterwards.
_START_UP = 3.0


class Judged:
    """A run's reports, scored from the scenario's `settle` on."""

    def __init__(self, run: Run, setup: Setup) -> None:
        self.run, self.setup, self.reported = run, setup, reported_of(run)
        self.names, self.end = self.reported.names, self.reported.end / FEMTO
        self.errors = {quantity: self.reported.errors(quantity) for quantity in REPORTED}
        if not world_of(run).roster.anchors:
            self.errors["position"] = self._aligned(self.errors["position"])
        self.scored = {quantity: self.settled(errors) for quantity, errors in self.errors.items()}

    def _aligned(self, errors: Values) -> Values:
        """With no anchors, the fixes are turned, mirrored and shifted as one, so that the scored ones fit best."""
        (found, true), scored = self.reported.fixes(), errors.time >= self.setup.settle
        # One node alone has no layout, and aligning it would only hide its error.
        if len(np.unique(errors.node[scored])) < 2:
            return errors
        return errors._replace(value=np.linalg.norm(aligned(found, found[scored], true[scored]) - true, axis=1))

    def settled(self, values: Values) -> Values:
        return values.where(values.time >= self.setup.settle)

    @property
    def span(self) -> float:
        """The seconds that are scored."""
        return max(self.end - self.setup.settle, 0.0)

    def convergence(self, quantity: str) -> dict[int, float]:
        """For each node that has errors, the time from which they stay within the tolerance, or NaN if they do not."""
        errors, stated = self.errors[quantity], getattr(self.setup.tolerance, quantity)
        found = {}
        for rows in groups(errors.node, errors.time):
            sizes, times = np.abs(errors.value[rows]), np.append(errors.time[rows], np.nan)
            tolerance = stated or max(_STEADY * sizes[len(sizes) // 2 :].max(), _ROUNDING[quantity])
            found[int(errors.node[rows[0]])] = float(times[np.flatnonzero(sizes > tolerance).max(initial=-1) + 1])
        return found

    def score(self) -> Score:
        """The row in `trials.parquet`, without the bounds."""
        columns: dict[str, float | int] = {}
        for quantity, errors in self.scored.items():
            if count := int(errors.counted.sum()):
                columns |= {f"{quantity}_error": _rms(errors.value[errors.counted]), f"{quantity}_count": count}
        if not columns and not self.reported.numbers:
            when = f" after settle = {self.setup.settle:g} s" if any(len(e.time) for e in self.errors.values()) else ""
            idle = listing(self.reported.expected("position") or self.reported.expected("time"))
            return failure(
                InputError(f"no node reported a position, a time or a range{when}, so there is none for {idle}")
            )
        warning = next(iter(self.reported.kept.warnings), "") or self._start_up() or self._unjudged_events()
        return Score(warning=warning, **columns)  # type: ignore[arg-type]

    def _unjudged_events(self) -> str:
        setup = self.setup
        if (setup.events or setup.churn) and len(self.errors["time"].time) and not setup.tolerance.time:
            return "the recovery from events is not scored; say in tolerance.time how close the nodes must be again"
        return ""

    def _start_up(self) -> str:
        errors = self.scored["time"].where(self.scored["time"].counted)
        last = max((time for time in self.convergence("time").values() if not math.isnan(time)), default=0.0)
        steady = errors.value[errors.time >= last]
        if not len(steady) or _rms(errors.value) <= _START_UP * max(_rms(steady), _ROUNDING["time"]):
            return ""
        return f"the time error is mostly the start-up, which lasts {last:.3g} s; set settle to leave that out"

    def tally(self, tallies: Tallies, variant: int) -> None:
        if not any(len(errors.time) for errors in self.errors.values()):
            return
        found = hops_of(self.run)
        levels, level_of = np.unique([found.get(name, UNREACHED) for name in self.names], return_inverse=True)
        middles = ((np.arange(_STRETCHES) + 0.5) * self.end / _STRETCHES).tolist()
        for quantity, (_, node, _, error, counted) in self.scored.items():
            tallies.add((variant, quantity, "node"), self.names, node, error, counted)
            tallies.add((variant, quantity, "hops"), levels.tolist(), level_of[node], error, counted)
        for quantity, (time, _, _, error, counted) in self.errors.items():
            stretch = np.minimum(time * _STRETCHES / (self.end or 1), _STRETCHES - 1).astype(int)
            tallies.add((variant, quantity, "time"), middles, stretch, error, counted)
        self._tally_stability(tallies, variant)

    def _tally_stability(self, tallies: Tallies, variant: int) -> None:
        samples = self.scored["time"].where(self.scored["time"].counted)
        series = [samples.value[rows] for rows in groups(samples.node)]
        for name, statistic in STABILITY.items() if series else ():
            curves = [statistic(own, self.reported.interval) for own in series]
            taus, which = np.unique(np.concatenate([curve.index for curve in curves]), return_inverse=True)
            values = np.concatenate([curve.to_numpy() for curve in curves])
            tallies.add((variant, name, "tau"), taus.tolist(), which, values, np.ones(len(values), dtype=bool))

    def subjects(self) -> "Subjects":
        names, fixes, ranges = self.names, self.scored["position"], self.scored["range"]
        ends = zip(ranges.node.tolist(), ranges.peer.tolist(), strict=True)
        pairs = Counter(frozenset((names[node], names[peer])) for node, peer in ends)
        nodes = Counter(names[node] for node in fixes.node.tolist())
        at_rest = not any(map(self.run.truth.moves, set(nodes).union(*pairs)))
        return Subjects(nodes, pairs, at_rest)


class Subjects:
    """How often each node's position and each pair's range was scored, so that others can be held to the same."""

    def __init__(self, nodes: Mapping[str, int], pairs: Mapping[frozenset[str], int], at_rest: bool) -> None:
        self._nodes, self._pairs = nodes, pairs
        # The bound takes nodes to be at rest.
        self.bounded = at_rest and bool(nodes or pairs)

    def with_bounds(self, score: Score, bound: Estimate | None) -> Score:
        if bound is None or not self.bounded:
            return score
        if bound.relative and bound.undetermined:
            # The frame of such a bound may rest on the very nodes that cannot be placed.
            return score._replace(range_bound=self._range_bound(bound))
        solution = solution_of(bound)
        deviations = np.sqrt(np.abs(solution.covariances.trace(axis1=1, axis2=2)))
        counts = np.array([self._nodes.get(name, 0) for name in solution.names])
        return score._replace(position_bound=root_mean(deviations, counts), range_bound=self._range_bound(bound))

    def with_ranges(self, score: Score, estimate: Estimate, bound: Estimate | None, target: Target) -> Score:
        """An estimator's score, with its error on the ranges that the protocol reported."""
        solution = solution_of(estimate)
        if not self._pairs or not len(solution.pairs):
            return score
        true = np.linalg.norm(np.subtract(*target.positions[solution.pairs.T]), axis=1)
        errors, counts = solution.ranges[:, VALUE] - true, self._counts(estimate)
        return score._replace(
            range_error=root_mean(errors, counts),
            range_bound=self._range_bound(bound) if bound else math.nan,
            range_count=int(counts[~np.isnan(errors)].sum()),
        )

    def _counts(self, estimate: Estimate) -> Array:
        solution = solution_of(estimate)
        pairs = (frozenset((solution.names[a], solution.names[b])) for a, b in solution.pairs.tolist())
        return np.array([self._pairs.get(pair, 0) for pair in pairs], dtype=int)

    def _range_bound(self, bound: Estimate) -> float:
        return root_mean(solution_of(bound).ranges[:, SIGMA], self._counts(bound))


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))
