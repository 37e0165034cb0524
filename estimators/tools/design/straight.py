"""Choosing who sends in each slot, for affine clocks and no loss."""

from typing import Any

import numpy as np

from estimators.model.assumptions import Assumptions
from estimators.model.covariance import LinkCovariance
from estimators.model.observations import observe
from estimators.numerics.algebra import dense
from estimators.result import Places
from estimators.timing.basis import Basis
from estimators.timing.equations import Equations
from estimators.tools.design.plans import Action, ideal_links
from estimators.tools.design.pricing import Pricing
from sim.log.site import Site
from sim.utilities.arrays import Array
from sim.utilities.errors import check_limit

_MOST_ENTRIES = 50_000_000


class StraightSearch:
    """Information adds over messages, so a table of each choice's share in each slot prices any schedule."""

    def __init__(self, times: Array, actions: list[Action], site: Site, layouts: list[Places], graph: Any) -> None:
        links = ideal_links(np.repeat(times, len(actions)), actions * len(times), site, layouts[0], graph)
        assumed = Assumptions(site)
        data = observe(links, assumed)
        unknown = np.array([name not in site.anchors for name in data.names])
        free = np.asarray(unknown[data.pairs].any(axis=1))
        basis = Basis(data)
        equations = Equations(data, basis, free)
        design, prior = equations.design, equations.prior()
        width = design.shape[1]
        check_limit(len(data.gap) * width**2, _MOST_ENTRIES, "table entries", "optimise fewer messages or nodes")
        own = (assumed.noise.receive or 0.0) ** 2
        covariance = LinkCovariance(data, own, assumed.noise.transmit**2)
        shares = np.zeros((len(times) * len(actions), width, width))
        shares[data.links.message[data.starts]] = covariance.message_normals(dense(design))
        self._shares = shares.reshape(len(times), len(actions), width, width)
        self._ridge = 1e-10 / own * np.eye(width) + (0.0 if prior is None else dense(prior.T @ prior))
        self._costs = Pricing(data.names, data.pairs[free], basis.size, site, layouts)

    def _total(self, choice: Array) -> Array:
        return np.asarray(self._shares[np.arange(len(choice)), choice].sum(axis=0) + self._ridge)

    def cost(self, choice: Array) -> float:
        return float(self._costs(self._total(choice)[None])[0])

    def improved(self, start: Array, least: Array, swaps: bool) -> Array:
        choice, shares, slots = start.copy(), self._shares, np.arange(len(start))
        total, cost = self._total(choice), self.cost(choice)
        while True:
            before = cost
            # From the middle outward, since the outer slots matter most and should get the last word.
            for slot in np.argsort(np.abs(slots - len(slots) / 2), kind="stable").tolist():
                own = choice[slot]
                options = total - shares[slot, own] + shares[slot]
                if swaps:
                    options = np.concatenate((options, options[choice] - shares[slots, choice] + shares[:, own]))
                costs = self._costs(options)
                if (choice == own).sum() <= least[own]:
                    costs[: len(least)] = np.inf
                costs[len(least) :][(choice == own)[: len(costs) - len(least)]] = np.inf
                best = int(np.argmin(costs))
                if costs[best] < cost * (1 - 1e-9):
                    total, cost = options[best], float(costs[best])
                    if best < len(least):
                        choice[slot] = best
                    else:
                        choice[slot], choice[best - len(least)] = choice[best - len(least)], own
            if cost > before * (1 - 1e-3):
                return choice
