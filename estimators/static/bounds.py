"""The Cramér-Rao bound: the inverse of the same information matrix that `ml` uses, at the true positions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from estimators.checks import diagnosis
from estimators.layout.geometry import Facts, Geometry, Layout
from estimators.layout.placing import Placement
from estimators.layout.rigidity import own_frame
from estimators.model.covariance import FLOOR
from estimators.result import Estimate
from estimators.static.likelihood import solve, usable
from estimators.timing.fitting import fit_timing
from sim.log.base.errors import InputError
from sim.log.links import Links
from sim.log.site import Site


def check_positions(links: Links, site: Site, positions: Mapping[str, ArrayLike]) -> None:
    space = site.space
    for name in links.names:
        if name not in site.anchors:
            shape = np.shape(positions[name]) if name in positions else ()
            if shape not in (((space,),) if space else ((2,), (3,))):
                raise InputError(f"the bound needs a position for node {name}, with {space or '2 or 3'} coordinates")
            space = shape[0]


class Bounds:
    """The bound for one log's messages, wherever its unknown nodes may be."""

    def __init__(self, links: Links, site: Site) -> None:
        self._links, self._site = links, site
        # Outliers are sought only to keep them out of a noise level that has to be estimated.
        self._timing = fit_timing(usable(links, site)[0], site, site.model.robust and not site.stamps.rx_sigma)

    def at(self, positions: Mapping[str, ArrayLike]) -> Estimate:
        timing, site = self._timing, self._site
        data, quadratic = timing.data, timing.quadratic
        places = np.array([site.anchors.get(name) or positions[name] for name in data.names], dtype=float)
        facts = replace(Facts.of(data, site, places.shape[1]), robust=False)
        places[~data.reached & ~facts.is_anchor] = np.nan
        known = facts.low == facts.high
        relative = not facts.is_anchor.any()
        if relative:
            places, known = own_frame(places)
        facts = replace(facts, low=np.where(known, places, -np.inf), high=np.where(known, places, np.inf))
        slack = np.full(len(data.pairs), facts.link_sigma)
        geometry = Geometry(quadratic, facts, ~np.isnan(places[:, 0]), slack, heavy=False)
        layout = Layout(places, np.zeros(len(places) + 1), quadratic.flights, np.zeros(quadratic.clocks))
        exact = not (timing.stated or timing.sigma > FLOOR or site.stamps.tx_sigma or timing.wander or geometry.priors)
        solution = solve(timing, Placement(geometry, geometry.settle(layout)), site, 0.0 if exact else 1.0)
        reasons = {
            name: diagnosis.why_undetermined(self._links, node, data.reached[node], site, places.shape[1])
            for node, name in enumerate(data.names)
            if np.isnan(solution.positions[node, 0])
        }
        return Estimate("bound", solution, undetermined=reasons, wander=timing.wander, relative=relative)
