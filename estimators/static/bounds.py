"""The Cramér-Rao bound: the inverse of the same information matrix that `ml` uses, at the true positions."""

import math
from dataclasses import replace

import numpy as np

from estimators.checks import diagnosis
from estimators.checks.fit import NO_SPARE_STAMPS
from estimators.layout.facts import Facts
from estimators.layout.geometry import Geometry, Layout
from estimators.layout.placing import Placement
from estimators.layout.rigidity import own_frame
from estimators.model.assumptions import Assumptions
from estimators.model.noise_level import FLOOR
from estimators.result import BOUND, Estimate, Places
from estimators.static.likelihood import usable
from estimators.static.readout import Readout
from estimators.timing.fitting import fit_timing
from sim.log.links import Links


class Bounds:
    """The bound for one log's messages, wherever its unknown nodes may be."""

    def __init__(self, links: Links, assumed: Assumptions) -> None:
        self._links, self._assumed = links, assumed
        # Outliers are sought only to keep them out of a noise level that has to be estimated.
        robust = assumed.robust and assumed.noise.receive is None
        self._timing = fit_timing(usable(links, assumed)[0], assumed, robust, evens_out=assumed.noise.receive is None)

    def at(self, positions: Places) -> Estimate:
        timing, assumed, data = self._timing, self._assumed, self._timing.data
        truth = self.placement(positions)
        solution = Readout(timing, truth, self._variance(truth.geometry)).solution(assumed.epoch)
        space = solution.positions.shape[1]
        reasons = {
            name: diagnosis.why_undetermined(self._links, node, data.reached[node], assumed, space)
            for node, name in enumerate(data.names)
            if np.isnan(solution.positions[node, 0]) and name not in assumed.mounts
        }
        return Estimate(
            BOUND,
            solution,
            warnings=(*timing.notes, *self._noise_notes()),
            undetermined=reasons,
            wander=timing.wander.wander(assumed.speed) if timing.wander else None,
            relative=not truth.geometry.facts.is_anchor.any(),
        )

    def _noise_notes(self) -> list[str]:
        timing = self._timing
        if not timing.knows_noise:
            return [NO_SPARE_STAMPS]
        if not timing.fits_poorly or self._assumed.robust:
            return []
        return ["the log's stamps do not fit the site's noise and clocks, so no estimate from it can reach this bound"]

    def placement(self, positions: Places) -> Placement:
        """The true layout. A known coordinate stays known, but limits on one carry no Fisher information."""
        data, quadratic, assumed = self._timing.data, self._timing.quadratic, self._assumed
        hosts = [data.names[node] for node in data.place.tolist()]
        places = np.array([assumed.anchors.get(name) or positions[name] for name in hosts], dtype=float)
        facts = Facts.of(data, assumed, places.shape[1])
        places[(~data.reached & ~facts.is_anchor) | np.isin(data.names, list(assumed.mounts))] = np.nan
        known = ~facts.is_free
        if not facts.is_anchor.any():
            places, known = own_frame(places)
        facts = replace(facts, low=np.where(known, places, -np.inf), high=np.where(known, places, np.inf), robust=False)
        slack = np.full(len(data.pairs), facts.link_sigma)
        geometry = Geometry(quadratic, facts, ~np.isnan(places[:, 0]), slack, heavy=False)
        layout = Layout(places, np.zeros(len(places) + 1), quadratic.flights, np.zeros(quadratic.clocks))
        return Placement(geometry, geometry.settle(layout))

    def _variance(self, geometry: Geometry) -> float:
        """The factor for every covariance: unknown if the noise is, and 0 if nothing at all is uncertain."""
        timing = self._timing
        if not timing.knows_noise:
            return math.nan
        noisy = timing.residuals.level.stated or timing.sigma > FLOOR or self._assumed.noise.transmit
        return 1.0 if noisy or timing.wander or geometry.priors else 0.0
