"""A schedule's position error when clocks wander, messages are lost and nodes move.

Wander ties the links together, so their information no longer adds. It comes from the covariance of all of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from estimators.model.assumptions import Assumptions
from estimators.model.clock_dynamics import Diffusion
from estimators.model.link import ENDS
from estimators.result import Places
from estimators.tools.design.plans import Action, ideal_links
from estimators.tools.design.pricing import Pricing, slopes_of
from sim.log.site import Site
from sim.utilities.arrays import Array

# A probability for all links, or for each sender and receiver.
Loss = float | Mapping[tuple[str, str], float]

# The number of patterns of loss that a schedule is judged on at the end.
_PATTERNS = 48
# A pattern that leaves a position open counts as this many times the error without loss, squared.
_LOST_FIX = 100.0
_RIDGE, _ROUNDING = 1e-10, 1e-13


class Timed(NamedTuple):
    """When each slot is, and the index of its action."""

    times: Array
    choice: Array


class Forecast:
    """The site's wander must be stated. Each action has a template of links, which each of its messages repeats."""

    def __init__(
        self,
        span: tuple[float, float],
        actions: list[Action],
        site: Site,
        layouts: Sequence[Places],
        graph: Any,
        loss: Mapping[tuple[str, str], float],
        speeds: Mapping[str, float],
    ) -> None:
        assumed, links = Assumptions(site), ideal_links(np.zeros(len(actions)), actions, site, layouts[0], graph)
        self._span, self._noise, self._wander = span, assumed.noise, assumed.wander or Diffusion()
        self._sender, self._receiver, self._flight = links.sender, links.receiver, links.heard_part
        self._keeper, self._shift = assumed.keeper(links.names), np.array(list(map(assumed.shift_sigma, links.names)))
        self._templates = [np.flatnonzero(links.message == action) for action in range(len(actions))]
        self.sizes = np.array([len(rows) for rows in self._templates])
        names = links.names
        ends = [(names[a], names[b]) for a, b in zip(links.sender.tolist(), links.receiver.tolist(), strict=True)]
        self._lost = np.array([loss[own] for own in ends]).clip(0, 0.999)
        self.loss = np.array([self._lost[rows].mean() if len(rows) else 0.0 for rows in self._templates])

        pairs, self._pair = np.unique(np.sort([links.sender, links.receiver], axis=0).T, axis=0, return_inverse=True)
        priors = [assumed.node(name, site.space or 0) for name in names]
        self._lasting = _lasting_covariance(names, pairs, assumed, site, layouts)
        has_clock = [name != site.reference and assumed.keepers.get(name, name) == name for name in names]
        self._clocked = np.eye(len(names))[self._keeper][:, has_clock]
        self._pair_columns = np.eye(len(pairs))
        free = np.array([own.is_free & (own.anchor is None) for own in priors])
        self._price = Pricing(names, pairs, 2 * self._clocked.shape[1], site, layouts, speeds, free)

    def _system(self, timed: Timed, thinned: bool) -> tuple[Array, Array, Array]:
        """Each link's row in the templates, the design, and the covariance. Links are `thinned` by their loss."""
        rows = np.concatenate([self._templates[action] for action in timed.choice.tolist()])
        message = np.repeat(np.arange(len(timed.choice)), self.sizes[timed.choice])
        start, end = self._span
        sent = timed.times[message] - start
        stamps = ((1.0, self._receiver[rows], sent + self._flight[rows]), (-1.0, self._sender[rows], sent))
        covariance = self._lasting[np.ix_(self._pair[rows], self._pair[rows])]
        covariance += self._noise.transmit**2 * (message[:, None] == message)
        for sign, node, time in stamps:
            for other_sign, other, other_time in stamps:
                first, second = np.nonzero(self._keeper[node, None] == self._keeper[other])
                shift = self._shift[node[first]] ** 2 * (node[first] == other[second])
                wander = self._wander.covariance(time[first], other_time[second])
                covariance[first, second] += sign * other_sign * (wander + shift)
        own = (self._noise.receive or 0.0) ** 2 / (1 - self._lost[rows] * thinned)
        covariance[np.diag_indices(len(rows))] += own + _ROUNDING * covariance.diagonal()
        offsets = sum(sign * self._clocked[node] for sign, node, _ in stamps)
        rates = sum(sign * self._clocked[node] * time[:, None] / (end - start or 1) for sign, node, time in stamps)
        distances = self._pair_columns[self._pair[rows]]
        # A node that moves is scored where it is at half the time of the last message.
        drifts = [distances * (timed.times[message, None] - end / 2)] * self._price.moves
        return rows, np.hstack([offsets, rates, distances, *drifts]), covariance

    def _priced(self, information: Array) -> Array:
        return self._price(information + _RIDGE / (self._noise.receive or 1.0) ** 2 * np.eye(information.shape[-1]))

    def cost(self, timed: Timed) -> float:
        """The mean squared error, with loss as weaker links."""
        _, design, covariance = self._system(timed, thinned=True)
        return float(self._priced(_information(design, covariance)[None])[0])

    def costs_of_choices(self, timed: Timed, slot: int) -> Array:
        """The `cost` with each action in one slot. The other slots are factored once."""
        count, others = len(self.sizes), np.arange(len(timed.choice)) != slot
        times = np.r_[timed.times[others], np.full(count, timed.times[slot])]
        _, design, covariance = self._system(Timed(times, np.r_[timed.choice[others], np.arange(count)]), thinned=True)
        kept, width = len(design) - self.sizes.sum(), design.shape[1]
        whitened = _whitened(np.hstack([design[:kept], covariance[:kept, kept:]]), covariance[:kept, :kept])
        known, shared = whitened[:, :width], whitened[:, width:]
        # What each action's links add, given the others.
        news, doubts = design[kept:] - shared.T @ known, covariance[kept:, kept:] - shared.T @ shared
        parts = (slice(stop - size, stop) for size, stop in zip(self.sizes, self.sizes.cumsum(), strict=True))
        added = np.array([news[own].T @ np.linalg.solve(doubts[own, own], news[own]) for own in parts])
        return self._priced(known.T @ known + added)

    def expected(self, timed: Timed) -> float:
        """The mean squared error over patterns of loss, which are the same for every schedule."""
        if not self._lost.any():
            return self.cost(timed)
        rows, design, covariance = self._system(timed, thinned=False)
        # The n-th message of a link has the same fate wherever it stands.
        turn = np.tril(rows[:, None] == rows, -1).sum(axis=1)
        chances = np.random.default_rng(0).random((_PATTERNS, len(timed.choice), len(self._lost)))[:, turn, rows]
        patterns = [np.ones(len(rows), dtype=bool), *(chances >= self._lost[rows])]
        whole, *costs = self._priced(
            np.array([_information(design[own], covariance[np.ix_(own, own)]) for own in patterns])
        )
        return float(np.minimum(costs, _LOST_FIX * whole).mean())


def _whitened(columns: Array, covariance: Array) -> Array:
    if not len(columns):
        return columns
    factor = cholesky(covariance, lower=True, check_finite=False)
    return np.asarray(solve_triangular(factor, columns, lower=True, check_finite=False))


def _information(design: Array, covariance: Array) -> Array:
    whitened = _whitened(design, covariance)
    return np.asarray(whitened.T @ whitened)


def _lasting_covariance(
    names: Sequence[str], pairs: Array, assumed: Assumptions, site: Site, layouts: Sequence[Places]
) -> Array:
    """Between pairs, that of the errors which no number of messages averages away."""
    touches = np.eye(len(names))[pairs].sum(axis=1)
    covariance = assumed.link_sigma**2 * np.eye(len(pairs)) + assumed.delay_sigma**2 * touches @ touches.T
    surveys = np.array([assumed.node(name, site.space or 0).survey_sigma for name in names])
    for places in layouts:
        misplaced = (slopes_of(names, pairs, site, places) * surveys[:, None]).reshape(len(pairs), -1)
        covariance += misplaced @ misplaced.T / len(layouts)
    return np.asarray(covariance + (ENDS * assumed.shared_delay_sigma) ** 2)
