"""A kind of measurement: its residual, the Jacobian of that, and its noise.

`estimate`, the filter, the smoother and the bounds know a reading only through these three.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, listing

# The inputs that are vectors with a column for each axis, and those that are single numbers.
VECTORS = ("node", "peer", "node_velocity", "peer_velocity")
SCALARS = ("node_rate", "peer_rate", "heading")
PREVIOUS = "previous"
# The column that a `heading` needs: the sum of a node's turns so far.
TURNED = "turned"
# The most numbers that a residual takes from the state, and from its row of the log.
MOST_INPUTS, MOST_GIVEN = 18, 4
# The step of a numerical Jacobian, in an input's own unit.
_STEP = 1e-4

Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Parameter:
    """An unknown constant of a measurement, such as a scale error.

    Args:
        sigma: The standard deviation of its prior, whose mean is 0.
        shared: All nodes have the same one; otherwise each has its own.
        optional: Keep it only if the log shows that it is not 0.
        stretches: The power of a length that it multiplies, if any. A smaller path would otherwise seem likelier.
    """

    sigma: float
    shared: bool = False
    optional: bool = False
    stretches: int = 0


@dataclass(frozen=True)
class Measurement:
    """How to use the rows of a log that have this `kind`.

    `residual` returns what was measured less what is predicted, for many readings at once. The names of its arguments
    say what it needs, and each is an array with a row for each reading:

    - `value`, or any other numeric column of the log;
    - `node` and `peer`, the positions of the row's two nodes (m), and `node_velocity` and `peer_velocity` (m/s);
    - `node_rate` and `peer_rate`, by what share each one's clock is fast;
    - `heading` (radians from the x axis) and `previous` (x and y at the last `forward` row), for a node with odometry;
    - the name of one of its `parameters`.

    Args:
        kind: As in the log's column `kind`.
        residual: The function above.
        sigma: The standard deviation of the noise, in the residual's unit, unless the log or the site states one. It is
            raised if the log shows more.
        jacobian: It takes the residual's arguments, and returns its derivatives by name. Those that it leaves out are
            found numerically.
        bias_sigma: The standard deviation of each pair's constant bias.
        parameters: `Parameter`s to estimate, by name.
        is_guess: The `sigma` may fall too.
        may_grow: Learn how the noise grows with the distance to the peer.
        shares_offset: A node's readings of one time have an unknown offset in common, as in TDoA.
    """

    kind: str
    residual: Callable[..., Any]
    sigma: float
    jacobian: Callable[..., Mapping[str, Any]] | None = None
    bias_sigma: float = 0.0
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    is_guess: bool = False
    may_grow: bool = False
    shares_offset: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.kind, str) and self.kind.strip()):
            raise InputError(f"a measurement's kind is the word that its rows have in the log, not {self.kind!r}")
        if not callable(self.residual) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError(f"measurement {self.kind!r}: the residual and the jacobian must be functions")
        if not all(isinstance(parameter, Parameter) for parameter in self.parameters.values()):
            raise InputError(f"measurement {self.kind!r}: give each of its parameters as a Parameter(sigma)")
        sigmas = (self.sigma, *(parameter.sigma for parameter in self.parameters.values()))
        if not (all(0 < sigma < math.inf for sigma in sigmas) and 0 <= self.bias_sigma < math.inf):
            raise InputError(f"measurement {self.kind!r}: each sigma is a standard deviation, and must be above 0")


class Equation:
    """A measurement in a space of so many dimensions, with all that it takes from the state as one `point`.

    `inputs` says where each is in the point, and `columns` names what it takes from the log. A `position` map takes the
    state's coordinates to Cartesian ones, for a measurement between two nodes.
    """

    def __init__(self, measurement: Measurement, space: int, position: Callable[[Array], Array] | None = None) -> None:
        self.measurement, self.kind = measurement, measurement.kind
        names = list(inspect.signature(measurement.residual).parameters)
        widths = {**dict.fromkeys(VECTORS, space), PREVIOUS: 2, **dict.fromkeys((*SCALARS, *measurement.parameters), 1)}
        self.inputs: dict[str, slice] = {}
        self.width = 0
        for name in filter(widths.__contains__, names):
            self.inputs[name] = slice(self.width, self.width + widths[name])
            self.width += widths[name]
        self._from_log = [name for name in names if name not in widths]
        self.columns = list(dict.fromkeys(["value", *self._from_log, *[TURNED] * ("heading" in names)]))
        self._from_state = [(name, at if widths[name] > 1 else at.start) for name, at in self.inputs.items()]
        self.has_peer = any(name.startswith("peer") for name in self.inputs)
        self._position = position if self.has_peer else None
        self.has_clock = "node_rate" in names or "peer_rate" in names
        self.is_odometer = PREVIOUS in names
        self.needs_odometer = "heading" in names or PREVIOUS in names
        self.needs_places = bool(self.inputs.keys() & {*VECTORS, PREVIOUS, "heading"})
        self.locates = "node" in names and not (self.has_clock or PREVIOUS in names) and "peer" in names
        if measurement.may_grow and not self.locates:
            raise self._error("its noise can grow with distance only if its residual takes both node and peer")
        if not self.inputs:
            raise self._error(f"its residual takes nothing that is estimated; name an argument {listing(widths, 9)}")
        if self.width > MOST_INPUTS or len(self.columns) > MOST_GIVEN:
            raise self._error(f"it may take {MOST_INPUTS} numbers from the state and {MOST_GIVEN} columns from the log")

    def _error(self, what: str) -> InputError:
        return InputError(f"measurement {self.kind!r}: {what}")

    def _arguments(self, point: Array, given: Array) -> dict[str, Array]:
        arguments = {name: point[:, at] for name, at in self._from_state}
        for name in self._from_log:
            arguments[name] = given[:, self.columns.index(name)]
        for name in ("node", "peer") if self._position else ():
            if name in arguments and self._position:
                arguments[name] = self._position(arguments[name])
        return arguments

    def residual(self, point: Array, given: Array) -> Array:
        """`given` has the `columns` of each reading."""
        residual = np.asarray(self.measurement.residual(**self._arguments(point, given)), dtype=float)
        if residual.shape != (len(point),):
            raise self._error(f"its residual has the shape {residual.shape} for {len(point)} readings; give one each")
        return residual

    def _around(self, point: Array, given: Array, entries: list[int], steps: Array | float) -> tuple[Array, Array]:
        """The residuals a step above and a step below in each of these `entries`, with a row for each entry."""
        count = len(entries)
        moved, each = np.repeat(point[None], 2 * count, axis=0), np.arange(count)
        moved[each, :, entries] += steps
        moved[count + each, :, entries] -= steps
        both = self.residual(moved.reshape(-1, self.width), np.tile(given, (2 * count, 1))).reshape(2, count, -1)
        return both[0], both[1]

    def jacobian(self, point: Array, given: Array) -> Array:
        """The residual's derivative by each entry of the point."""
        slopes, function = np.empty(point.shape), None if self._position else self.measurement.jacobian
        stated = function(**self._arguments(point, given)) if function else {}
        try:
            for name, at in self._from_state:
                if name in stated:
                    slopes[:, at] = stated[name]
        except (ValueError, TypeError):
            raise self._error("its jacobian must give, by name, derivatives in the shape of each argument") from None
        if len(stated) != len(self.inputs) or stated.keys() != self.inputs.keys():
            if unknown := stated.keys() - self.inputs.keys():
                raise self._error(f"its jacobian has {listing(sorted(unknown))}, which its residual does not estimate")
            rest = [i for name, at in self.inputs.items() if name not in stated for i in range(at.start, at.stop)]
            above, below = self._around(point, given, rest, _STEP)
            slopes[:, rest] = (above - below).T / (2 * _STEP)
        return slopes

    def left_out(self, point: Array, given: Array, residual: Array, deviations: Array) -> Array:
        """The variance that linearising leaves out, if the node's coordinates have these standard `deviations`."""
        at = self.inputs["node"]
        above, below = self._around(point, given, list(range(at.start, at.stop)), deviations.T)
        return np.asarray(((above + below - 2 * residual) ** 2).sum(axis=0) / 2)

    def distance(self, point: Array) -> Array:
        """From the node to its peer."""
        apart = point[:, self.inputs["node"]] - point[:, self.inputs["peer"]]
        return np.asarray(np.sqrt((apart * apart).sum(axis=1)))

    def check(self, *values: Array) -> None:
        if not all(np.isfinite(array).all() for array in values):
            raise self._error("its residual or its jacobian is not finite; guard it against a distance of 0")
