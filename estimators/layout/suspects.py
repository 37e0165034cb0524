"""The likely cause of flights that fit no layout: each error that a site may have is put right, and tried."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from estimators.checks.diagnosis import point
from estimators.checks.fit import Misfit
from estimators.checks.strain import LONGEST_ECHO
from estimators.layout.facts import Facts
from estimators.layout.geometry import ROUGH, SHARED, Geometry, Layout
from estimators.model import link
from estimators.model.assumptions import DETOUR
from estimators.model.losses import OUTLIER
from estimators.numerics.points import extent, lengths
from estimators.timing.reduction import Quadratic
from sim.utilities.arrays import Array
from sim.utilities.errors import listing
from sim.utilities.progress import counting

# Only so many anchors and links are suspected: those under the most strain.
_MOST_ANCHORS, _MOST_LINKS = 8, 8
# What each number that a suspect may choose adds to its cost.
_PRICE = 4.0
# Before the price of one number, a cause must lower the cost by this much, and take away this share of the misfit.
_LEAST_GAIN, _LEAST_SHARE = 7.0, 0.6
# Others are named too, up to so many, if they cost less than this more: they are then a twentieth as likely.
_MOST_NAMED, _AS_LIKELY = 3, 6.0
# Lengths this many times too long or too short are no matter of the speed.
_WRONG_UNIT = 20.0
# No two units differ by more.
_WIDEST_SCALE = 1e12
# A mended log may keep errors of this share of the site's size.
_LEFT_OVER = 0.02
# No wave is faster than light (m/s), though a fitted speed may seem a little so. No two antennas add more metres.
_FASTEST, _LONGEST_DELAYS = 1.02 * scipy.constants.c, 600.0
# A larger network would take minutes.
_MOST_PAIRS = 600
# The words with which a cause begins.
MOST_LIKELY = "most likely"


class Evidence(NamedTuple):
    """Measured flights, and the site's facts about their nodes. Several nodes may be one node at different times.

    `positions` are those found so far, if any, and `variance` is the noise's over what the `quadratic` takes it to be.
    """

    quadratic: Quadratic
    facts: Facts
    names: Sequence[str]
    positions: Array | None = None
    variance: float = 1.0


class _Trial(NamedTuple):
    cost: float
    layout: Layout
    biases: Array
    freedom: int


class _Suspect(NamedTuple):
    """The `cost` is that of its `trial` with its price. Of a misplaced `anchor`, the name is kept too."""

    cost: float
    trial: _Trial
    words: str
    anchor: str = ""


def likely_cause(evidence: Evidence, speed: float) -> str | None:
    """In words, with what to do about it. None if no single error explains the misfit."""
    facts = evidence.facts
    if facts.is_anchor.sum() < 2 or not 0 < len(facts.pairs) <= _MOST_PAIRS:
        return None
    trials = _Trials(evidence)
    base = trials.fit(facts)
    tried = [*trials.scale(speed), *trials.limits(), *trials.delays(), *trials.anchors(base), *trials.links(base)]
    suspects = sorted(filter(trials.is_mended, tried), key=lambda suspect: (suspect.cost, suspect.words))
    enough = max(_LEAST_GAIN, _LEAST_SHARE * (base.cost - base.freedom))
    if not suspects or base.cost - suspects[0].cost + _PRICE < enough:
        return None
    margin = _AS_LIKELY * max(suspects[0].cost / max(base.freedom, 1), 1.0) ** 0.5
    likely = [own for own in suspects if own.cost < suspects[0].cost + margin]
    anchors = sorted(own.anchor for own in likely if own.anchor)
    vague = f"one of the anchors {listing(anchors)} is not at its coordinates, and the log cannot tell which"
    named = dict.fromkeys(vague if own.anchor and len(anchors) > 1 else own.words for own in likely)
    return f"{MOST_LIKELY} {'; or '.join(list(named)[:_MOST_NAMED])}"


class _Trials:
    def __init__(self, evidence: Evidence) -> None:
        self._quadratic, self._facts, self._names, self._positions, self._variance = evidence
        self._extent = extent(self._facts.anchors[self._facts.is_anchor])

    def fit(self, facts: Facts, freed: Array | None = None, scale: float = 1.0) -> _Trial:
        """The best layout from the middle of the anchors and from the positions so far."""
        slack = np.full(len(facts.pairs), facts.link_sigma)
        if freed is not None:
            slack[freed] = np.inf
        quadratic, everywhere = self._quadratic, np.ones(len(facts.anchors), dtype=bool)
        plain = Geometry(quadratic, facts, everywhere, slack, heavy=False)
        heavy = Geometry(quadratic, facts, everywhere, slack, heavy=True)
        trials = []
        for start in self._starts(facts, scale):
            layout = plain.fit(
                Layout(start, np.zeros(len(start) + 1), quadratic.flights, np.zeros(quadratic.clocks)), ROUGH
            )
            trials.append(self._trial(plain, layout))
            if facts.robust and facts.link_sigma:
                trials.append(self._trial(plain, plain.settle(heavy.fit(layout, ROUGH))))
        return min(trials, key=lambda trial: trial.cost)

    def is_mended(self, suspect: _Suspect) -> bool:
        """Whether the log now fits, but for the small errors that a site seldom states in full."""
        trial = suspect.trial
        size = extent(trial.layout.positions[self._facts.is_anchor])
        is_close = np.sqrt(np.mean(trial.biases**2)) < _LEFT_OVER * size
        return bool(is_close or Misfit(trial.cost, max(trial.freedom, 1)).passes())

    def _starts(self, facts: Facts, scale: float) -> Iterator[Array]:
        anchors, known = facts.anchors[facts.is_anchor], facts.is_anchor[:, None]
        # A little aside, so that no node starts on an anchor or in their plane.
        middle = anchors.mean(axis=0) - 0.05 * extent(anchors) * np.linspace(0.5, 1, anchors.shape[1])
        yield np.where(known, facts.anchors, middle)
        if self._positions is not None:
            yield np.where(known, facts.anchors, np.where(np.isnan(self._positions), middle, scale * self._positions))

    def _trial(self, geometry: Geometry, layout: Layout) -> _Trial:
        """In a robust model, a link that reads long costs no more than an outlier does."""
        facts, quadratic, biases = geometry.facts, self._quadratic, geometry.biases(layout)
        sizes = biases[geometry.soft] / geometry.slack[geometry.soft]
        forgiven = float((sizes[sizes > OUTLIER] ** 2 - OUTLIER**2).sum()) * facts.robust
        freedom = len(quadratic.downhill) - quadratic.nullity + geometry.priors - geometry.width
        # A flight that is tied to its distance has no bias, but the stamps would have it longer by so much.
        pull = (quadratic.downhill - quadratic.matrix @ geometry.shift(layout)) / quadratic.size
        strain = np.where(geometry.slack > 0, biases, pull[quadratic.clocks :])
        return _Trial((layout.cost - forgiven) / self._variance, layout, strain, freedom)

    def _pair_names(self) -> list[tuple[str, str]]:
        return [(self._names[a], self._names[b]) for a, b in self._facts.pairs.tolist()]

    def scale(self, speed: float) -> Iterator[_Suspect]:
        facts, quadratic = self._facts, self._quadratic
        flights = slice(quadratic.clocks, None)
        distances = lengths(facts.pairs, next(self._starts(facts, 1.0)))
        pull = quadratic.matrix[flights, flights] @ distances
        ratio = abs(pull @ quadratic.flights / max(pull @ distances, 1e-200))
        first = math.log(min(max(ratio, 1 / _WIDEST_SCALE), _WIDEST_SCALE))

        def scaled(exponent: float) -> _Trial:
            factor = math.exp(exponent)
            larger = replace(facts, anchors=factor * facts.anchors, low=factor * facts.low, high=factor * facts.high)
            return self.fit(larger, scale=factor)

        best = scipy.optimize.minimize_scalar(
            lambda exponent: scaled(exponent).cost,
            bounds=(first - 1, first + 1),
            method="bounded",
            options={"xatol": 1e-3},
        )
        factor = math.exp(best.x)
        mend = "the anchors' coordinates are not in metres"
        if speed / factor < _FASTEST:
            mend = f"the speed is {speed / factor:.3g} m/s, or {mend}"
        if not 1 / _WRONG_UNIT < factor < _WRONG_UNIT:
            mend = "check the stamps' unit, tick_rate and the speed, and that the anchors' coordinates are in metres"
        words = f"all ranges are {factor:.3g} times too long for the anchors: {mend}"
        yield _Suspect(best.fun + _PRICE, scaled(best.x), words)

    def limits(self) -> Iterator[_Suspect]:
        facts, unknown = self._facts, ~self._facts.is_anchor[:, None]
        limited = unknown & (np.isfinite(facts.low) | np.isfinite(facts.high))
        if limited.any():
            low, high = np.where(unknown, -np.inf, facts.low), np.where(unknown, np.inf, facts.high)
            trial = self.fit(replace(facts, low=low, high=high))
            beyond = np.maximum(facts.low - trial.layout.positions, trial.layout.positions - facts.high) * unknown
            node, axis = divmod(int(np.argmax(np.where(limited, beyond, -np.inf))), beyond.shape[1])
            where = f"{'xyz'[axis]} = {trial.layout.positions[node, axis]:.3g} m"
            yield _Suspect(
                trial.cost + _PRICE, trial, f"node {self._names[node]} is at {where}, outside the site's limits"
            )

    def delays(self) -> Iterator[_Suspect]:
        facts = self._facts
        trial = self.fit(replace(facts, shared_delay_sigma=self._extent))
        excess = link.ENDS * trial.layout.delays[SHARED]
        mend = "run tickloc calibrate, or set shared_delay_sigma and delay_sigma under [model]"
        if abs(excess) < self._extent + _LONGEST_DELAYS:
            yield _Suspect(trial.cost + _PRICE, trial, f"antenna delays add {excess:.2f} m to every range: {mend}")

    def anchors(self, base: _Trial) -> Iterator[_Suspect]:
        facts, names = self._facts, self._names
        strain = np.bincount(facts.pairs.ravel(), np.repeat(base.biases**2, 2), len(names))
        suspected = [node for node in np.argsort(-strain, kind="stable").tolist() if facts.is_anchor[node]]
        for node in counting("seeking the cause of the misfit", suspected[:_MOST_ANCHORS]):
            trial = self.fit(_unsurveyed(facts, node, self._extent))
            place = trial.layout.positions[node]
            off = f"{math.dist(place, facts.anchors[node]):.2g} m from its coordinates, near {point(place.round(1))}"
            words = f"anchor {names[node]} is {off}: survey it again, or give it a survey_sigma"
            chosen = min(len(place), int((facts.pairs == node).sum()))
            yield _Suspect(trial.cost + _PRICE * chosen, trial, words, names[node])
        for both in combinations(sorted(suspected[:_MOST_ANCHORS]), 2):
            trial = self.fit(_swapped(facts, *both))
            yield _Suspect(
                trial.cost, trial, f"the coordinates of anchors {names[both[0]]} and {names[both[1]]} are swapped"
            )

    def links(self, base: _Trial) -> Iterator[_Suspect]:
        named = self._pair_names()
        worst = dict.fromkeys(named[pair] for pair in np.argsort(-base.biases, kind="stable").tolist())
        for a, b in list(worst)[:_MOST_LINKS]:
            freed = np.array([pair == (a, b) for pair in named])
            trial = self.fit(self._facts, freed)
            bias = trial.biases[freed][np.argmax(np.abs(trial.biases[freed]))]
            mend = "" if self._facts.robust else ": set robust = true under [model]"
            if 0 < bias < min(DETOUR * self._extent, LONGEST_ECHO):
                words = f"the link {a}-{b} is obstructed, and reads {bias:.2f} m long (NLOS){mend}"
                # A moving link is freed at each moment, and each further one gains what a degree of freedom costs.
                by_chance = (freed.sum() - 1) * min(trial.cost / max(trial.freedom, 1), 1.0)
                yield _Suspect(trial.cost + _PRICE + by_chance, trial, words)


def _unsurveyed(facts: Facts, node: int, sigma: float) -> Facts:
    low, high, survey_sigma = facts.low.copy(), facts.high.copy(), facts.survey_sigma.copy()
    low[node], high[node], survey_sigma[node] = -np.inf, np.inf, sigma
    return replace(facts, low=low, high=high, survey_sigma=survey_sigma)


def _swapped(facts: Facts, one: int, other: int) -> Facts:
    order = np.arange(len(facts.anchors))
    order[[one, other]] = other, one
    return replace(facts, anchors=facts.anchors[order], low=facts.low[order], high=facts.high[order])
