"""What an estimator returns."""

import json
import math
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.checks import diagnosis
from estimators.checks.fit import Fit
from estimators.model.assumptions import HOST
from estimators.model.earth import Earth
from sim.log.anchor_paths import GEODETIC_AXES
from sim.log.site import Wander
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.display import Shown, View, counted, in_ppm
from sim.utilities.errors import InputError
from sim.utilities.offsets import exact_offsets

# Values of `Estimate.method` besides those of the paper.
ML, BOUND = "ml", "bound"

# The `kind` of a stamp's residual, among those of readings.
STAMP_KIND = "stamp"

# The true or nominal position of each unknown node, at which a bound is taken.
Places = Mapping[str, ArrayLike]

# The columns of `Solution.clocks`, singly and in pairs. The offset's rest is what it has beyond some whole seconds.
SKEW, OFFSET, SKEW_SIGMA, OFFSET_SIGMA, OFFSET_REST = range(CLOCK_COLUMNS := 5)
CLOCK_VALUES, CLOCK_SIGMAS = slice(SKEW, SKEW_SIGMA), slice(SKEW_SIGMA, OFFSET_REST)
# The columns of `Solution.ranges` and `Solution.delays`.
VALUE, SIGMA = range(2)


@dataclass(frozen=True)
class NodeEstimate:
    """One node, with None for what is unknown. Local time is `skew·reference + offset` (the paper's ω and φ).

    `alternatives` are other positions that fit about as well. `delay` is the antenna delay in seconds, each of
    transmit and receive, beyond what the site states. `exact_offset` keeps the digits that a float loses at Unix time.
    In the frame wgs84 a position is latitude, longitude and height, and its covariance is in m² east, north and up.
    """

    position: Array | None
    position_covariance: Array | None
    skew: float | None
    offset: float | None
    skew_sigma: float | None
    offset_sigma: float | None
    delay: float | None
    delay_sigma: float | None
    alternatives: tuple[Array, ...]
    exact_offset: Decimal | None = None


@dataclass(frozen=True)
class Range:
    """The `distance` between the nodes `a` and `b` and its standard deviation, in metres; None if it is unknown."""

    a: str
    b: str
    distance: float | None
    sigma: float | None


@dataclass(frozen=True)
class DistrustedLink:
    """A pair of nodes whose flight is `bias` metres longer than the fitted positions allow."""

    a: str
    b: str
    bias: float


@dataclass(frozen=True)
class DistrustedStamp:
    """A stamp that is `error` seconds later than the rest of the log implies."""

    message: int | str
    node: str
    event: str
    error: float


class Solution(NamedTuple):
    """An estimate as arrays over the log's nodes and pairs, with NaN for what is unknown."""

    names: tuple[str, ...]
    positions: Array
    covariances: Array
    clocks: Array
    pairs: Array
    ranges: Array
    delays: Array | None = None
    alternatives: dict[int, list[Array]] = {}
    # The value and the standard deviation, where it was estimated.
    speed: tuple[float, float] = (math.nan, math.nan)
    brief_clocks: tuple[str, ...] = ()

    def offsets(self) -> tuple[Array, Array]:
        """Whole seconds, and the rest."""
        rest = self.clocks[:, OFFSET_REST]
        return np.rint(self.clocks[:, OFFSET] - rest), rest

    def impossible_values(self, most_sigma: float = np.inf) -> list[str]:
        ranges, sigmas = self.ranges[:, VALUE], np.minimum(self.ranges[:, SIGMA], most_sigma)
        return diagnosis.impossible_values(self.names, self.clocks[:, SKEW], self.pairs, ranges, sigmas)


class ResidualTable(NamedTuple):
    """For each reception, the columns of `Estimate.residuals`, with the nodes as numbers."""

    time: Array
    sender: Array
    receiver: Array
    residual: Array
    sigma: Array
    outlier: Array
    kind: Array | None = None

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        labels = np.array(names, dtype=object)
        columns = self._replace(sender=labels[self.sender], receiver=labels[self.receiver])._asdict()
        return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


@dataclass(frozen=True, repr=False)
class Estimate(Shown):
    """Positions, clocks and ranges with their uncertainty, and all that should qualify them.

    Attributes:
        method: The estimator's name, or `bound`.
        fit: Goodness of fit. Unless `fit.good`, a warning names the likely cause.
        warnings: Sentences, each a reason to doubt the result.
        undetermined: The reason for each unknown node that has no position, or more than one.
        distrusted_links: Links that a robust fit found biased, as by NLOS.
        distrusted_stamps: Stamps that it set aside as outliers.
        wander: The clocks' process noise that was allowed for.
        relative: There were no anchors, so the layout is known only up to a shift, rotation and reflection.
    """

    method: str
    _solution: Solution
    fit: Fit | None = None
    warnings: tuple[str, ...] = ()
    undetermined: dict[str, str] = field(default_factory=dict)
    distrusted_links: tuple[DistrustedLink, ...] = ()
    distrusted_stamps: tuple[DistrustedStamp, ...] = ()
    wander: Wander | None = None
    relative: bool = False
    # Where they would be a large part of the cost, they are worked out only when asked for.
    _residuals: ResidualTable | Callable[[], ResidualTable] | None = field(default=None, compare=False)
    _earth: Earth | None = field(default=None, compare=False)

    def _view(self) -> View:
        what = "Cramér-Rao bound" if self.method == BOUND else f"Estimate by {self.method!r}"
        heading = f"{what} for {counted(len(self._solution.names), 'node')}, in metres and seconds"
        if self.fit:
            heading += f"; the fit is {'good' if self.fit.good else 'poor'}"
        table = self.to_frame().rename_axis(None)
        # Unknown nodes come first, since a long table is cut.
        table = table.iloc[np.argsort(table["x_sigma"].to_numpy() == 0, kind="stable")]
        reasons = [f"node {name}: {reason}" for name, reason in self.undetermined.items()]
        return View(heading, in_ppm(table), self.warnings or reasons)

    @cached_property
    def nodes(self) -> dict[str, NodeEstimate]:
        """A `NodeEstimate` for each node, by name."""
        solution = self._solution
        delays = np.full((len(solution.names), 2), np.nan) if solution.delays is None else solution.delays
        nodes, (whole, rest) = {}, solution.offsets()
        for node, name in enumerate(solution.names):
            skew, offset, skew_sigma, offset_sigma = map(_known, solution.clocks[node, :OFFSET_REST].tolist())
            exact = None if offset is None else decimals.exact(whole[node], rest[node])
            delay, delay_sigma = map(_known, delays[node].tolist())
            position, covariance = (
                part[node] if np.isfinite(part[node]).all() else None
                for part in (solution.positions, solution.covariances)
            )
            others = tuple(map(self._as_stated, solution.alternatives.get(node, ())))
            position = None if position is None else self._as_stated(position)
            clock = (skew, offset, skew_sigma, offset_sigma)
            nodes[name] = NodeEstimate(position, covariance, *clock, delay, delay_sigma, others, exact)
        return nodes

    def _as_stated(self, positions: Array) -> Array:
        """In the site's frame."""
        return self._earth.geodetic(self._earth.lowered(positions)) if self._earth else positions

    @property
    def speed(self) -> float | None:
        """The wave's speed, if the site has a `speed_sigma`."""
        return _known(self._solution.speed[VALUE])

    @property
    def speed_sigma(self) -> float | None:
        """The standard deviation of the `speed` (m/s)."""
        return _known(self._solution.speed[SIGMA])

    @property
    def brief_clocks(self) -> tuple[str, ...]:
        """The nodes whose clocks were used one exchange at a time, and so have no offset."""
        return self._solution.brief_clocks

    @cached_property
    def ranges(self) -> tuple[Range, ...]:
        """Every pair that exchanged messages, except pairs of anchors."""
        names = self._solution.names
        rows = zip(self._solution.pairs.tolist(), self._solution.ranges.tolist(), strict=True)
        return tuple(Range(names[a], names[b], _known(value), _known(sigma)) for (a, b), (value, sigma) in rows)

    def residuals(self) -> pd.DataFrame:
        """A row for each reception: its reference `time`, `sender` and `receiver`, by how many metres it is later than
        the result has it (`residual`), the `sigma` expected of that, and whether it was set aside as an `outlier`.

        A reading has a row too, from its node to its peer and in its own unit. There is then a column `kind`.
        """
        if self._residuals is None:
            raise InputError("only a result of `estimate` has residuals")
        residuals = self._residuals() if callable(self._residuals) else self._residuals
        return residuals.table((*self._solution.names, HOST))

    def to_frame(self) -> pd.DataFrame:
        """A row for each node: coordinates, skew and offset, each followed by its standard deviation.

        Offsets that a float would round are exact decimals, as a log's stamps are.
        """
        solution = self._solution
        columns = {}
        for number, axis in enumerate("xyz"[: solution.positions.shape[1]]):
            columns[axis] = solution.positions[:, number]
            columns[f"{axis}_sigma"] = np.sqrt(np.abs(solution.covariances[:, number, number]))
        if self._earth:
            columns |= dict(zip(GEODETIC_AXES, self._as_stated(solution.positions).T, strict=True))
        clock = {"skew": SKEW, "skew_sigma": SKEW_SIGMA, "offset": OFFSET, "offset_sigma": OFFSET_SIGMA}
        for name, number in clock.items():
            columns[name] = solution.clocks[:, number]
        if decimals.outgrows_float(columns["offset"], columns["offset_sigma"]):
            columns["offset"] = exact_offsets(*solution.offsets())
        return pd.DataFrame(columns, index=pd.Index(solution.names, name="node"))

    def to_json(self) -> str:
        """What `tickloc estimate --json` prints."""
        content = {
            "method": self.method,
            "nodes": {name: _node_entry(node) for name, node in self.nodes.items()},
            "ranges": [asdict(entry) for entry in self.ranges],
            "warnings": self.warnings,
            "fit": asdict(self.fit) if self.fit else None,
            "undetermined": self.undetermined,
            "distrusted_links": [asdict(entry) for entry in self.distrusted_links],
            "distrusted_stamps": [asdict(entry) for entry in self.distrusted_stamps],
            "wander": self.wander.model_dump() if self.wander else None,
            "relative": self.relative,
            "speed": self.speed,
            "speed_sigma": self.speed_sigma,
            "brief_clocks": self.brief_clocks,
        }
        # The json module writes no decimals, so they go as marked text, whose quotation marks then come off.
        mark = uuid.uuid4().hex
        text = json.dumps(_plain(content), indent=2, allow_nan=False, default=lambda exact: f"{mark}{exact:f}")
        return re.sub(f'"{mark}(.*?)"', r"\1", text)


def solution_of(estimate: Estimate) -> Solution:
    return estimate._solution


def on_earth(estimate: Estimate, earth: Earth, has_heights: bool) -> Estimate:
    """Its positions become x, y and height, unless it `has_heights` already."""
    solution = estimate._solution
    if not has_heights:
        others = {node: list(map(earth.raised, points)) for node, points in solution.alternatives.items()}
        solution = solution._replace(positions=earth.raised(solution.positions), alternatives=others)
    return replace(estimate, _solution=solution, _earth=earth)


def _node_entry(node: NodeEstimate) -> dict[str, Any]:
    entry = asdict(node)
    exact = entry.pop("exact_offset")
    if node.offset and decimals.outgrows_float(node.offset, node.offset_sigma or 0.0):
        entry["offset"] = exact
    return entry


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return _known(value)
    return value if value is None or isinstance(value, int | str | Decimal) else str(value)
