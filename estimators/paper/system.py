"""The paper's linear system Aθ = t in metres, and why a log may not fit into it."""

from collections.abc import Sequence

import numpy as np

from estimators.checks import diagnosis
from estimators.model.assumptions import Assumptions
from estimators.model.covariance import LinkCovariance
from estimators.model.observations import UndeterminedError, observe
from estimators.numerics.algebra import Factor
from estimators.numerics.points import lengths
from estimators.timing.basis import Basis
from estimators.timing.curves import Straight
from estimators.timing.equations import Equations, tolerance
from estimators.timing.lines import TimeBase, stands_still
from sim.log.links import Links
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing


class System:
    """A is `design` and t is `target`, for one log or for a stack of logs that have the same messages.

    `pairs` are the sensor's, and `anchors` the other end of each. `base` holds the arrays of the `TimeBase`.
    """

    def __init__(self, links: Links, sites: Sequence[Assumptions]) -> None:
        self._assumed = assumed = sites[0]
        self.sensor = sensor = _sensor(links, assumed)
        self.data = data = observe(links, assumed)
        if not data.reached.all():
            names = listing(name for name, reached in zip(links.names, data.reached, strict=True) if not reached)
            raise UndeterminedError(
                f"{names}: no path to the reference {assumed.reference}; method 'ml' solves the rest"
            )
        nowhere = (0.0,) * (assumed.space or 2)
        places = [[own.anchors.get(name, nowhere) for name in links.names] for own in sites]
        self.positions = np.array(places if data.gap.ndim > 1 else places[0])
        free = (data.pairs == sensor).any(axis=1)
        known_flights = lengths(data.pairs, self.positions) * ~free
        self.target = known_flights[..., data.pair] - data.gap
        self._basis = Straight(data)
        self.design = Equations(data, Basis(data, self._basis), free).design
        self.pairs = data.pairs[free]
        self.anchors = self.positions[..., self.pairs.sum(axis=1) - sensor, :]
        self.base = np.stack(TimeBase.of(data, assumed.epoch), axis=-2)
        # The reference's line is zero, and takes its place among the others' as the last, empty, unknown.
        self._order = np.concatenate((self._basis.columns.ravel(), np.arange(self._basis.size, self.design.shape[-1])))

    def values(self, values: Array) -> Array:
        """θ with a line for every node."""
        return np.asarray(np.concatenate((values, 0 * values[..., :1]), axis=-1)[..., self._order])

    def matrix(self, matrix: Array) -> Array:
        """The same for a matrix over θ."""
        full = np.zeros((*matrix.shape[:-2], matrix.shape[-1] + 1, matrix.shape[-1] + 1))
        full[..., :-1, :-1] = matrix
        return np.asarray(full[..., self._order[:, None], self._order])

    def at(self, ranges: Array, covariance: LinkCovariance) -> tuple[Array, Array]:
        """The residuals and each node's line, if the ranges are held."""
        clocks, values = self.design[:, : self._basis.size], np.zeros(self._basis.size)
        target = self.target - self.design[:, self._basis.size :] @ ranges
        factor = Factor(*covariance.normal(clocks), ridge=0.0)
        # The second pass takes back what rounding lost of offsets that are light-seconds long.
        for _ in range(2):
            values += factor.solve(clocks.T @ covariance.weigh(target - clocks @ values))
        lines = self.values(np.concatenate((values, ranges)))[: 2 * len(self.data.names)]
        return clocks @ values - target, lines.reshape(-1, 2)

    def stalls(self, values: Array) -> Array:
        data, lines = self.data, values[..., : self._basis.size].reshape(*values.shape[:-1], -1, 2)
        return np.asarray(stands_still(lines, data.span[..., data.clocked], data.speed).any(axis=-1))

    def refusal(self, normal: Array, size: Array) -> InputError:
        """Why the normal matrix is singular."""
        links, sensor, assumed = self.data.links, self.sensor, self._assumed
        sends, hears = links.sender == sensor, links.receiver == sensor
        if not (sends.any() and hears.any()):
            reason = diagnosis.why_undetermined(links, sensor, True, assumed, assumed.space or 2)
            reason = reason if "direction" in reason else f"its messages go in one direction only, and {reason}"
        elif len(one_way := np.setxor1d(links.receiver[sends], links.sender[hears])):
            reason = f"its messages with {listing(links.names[node] for node in one_way)} go in one direction only"
        else:
            loose = Factor(normal, size).is_undetermined(np.eye(len(size)), tolerance(self.data, 1.0))
            clocks = np.flatnonzero(np.append(loose, False)[self._basis.columns].any(axis=1))
            which = listing(links.names[node] for node in clocks if node != sensor) or "the anchors"
            reason = f"it has too few messages with {which}; each link needs at least 3, in both directions"
        return UndeterminedError(f"node {links.names[sensor]}: {reason}; method 'ml' solves whatever the log allows")


def _sensor(links: Links, assumed: Assumptions) -> int:
    if assumed.keepers or assumed.mounts or links.counter_epochs:
        raise InputError(
            "the paper's estimators give each node a place and an unbroken clock of its own; use method 'ml'"
        )
    unknown = [name for name in links.names if name not in assumed.anchors]
    if len(unknown) != 1 or not assumed.anchors:
        found = f"{len(unknown)} unknown nodes" + (f" ({listing(unknown)})" if unknown else "")
        raise InputError(
            f"the paper's estimators locate one sensor among anchors, but the log has {found}; use method 'ml'"
        )
    if np.isnan(links.sent_part).any():
        raise InputError("the paper's estimators need a transmit stamp on every message; use method 'ml'")
    return links.names.index(unknown[0])
