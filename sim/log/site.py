"""The site: all that an estimator may know besides the log."""

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sim.log.anchor_paths import AnchorPath, path_text, read_path
from sim.log.columns import ExchangeTable
from sim.log.tuning import Tuning
from sim.utilities.arrays import Array
from sim.utilities.errors import MAX_NODES, InputError, listing
from sim.utilities.files import PathLike, is_stream, naming, together, write_text
from sim.utilities.settings import (
    Name,
    NonNegative,
    Number,
    Point,
    Positive,
    Settings,
    Whole,
    as_settings,
    lower,
    read_toml,
    toml_text,
)

TickRate = Annotated[int, Field(gt=0, le=10**15)]
CounterBits = Annotated[int, Field(ge=1, le=64)]
CounterModulus = Annotated[Whole, Field(ge=2, le=2**63)]
Extent = Number | tuple[Number, Number]

LIGHT = 299_792_458.0
WGS84 = "wgs84"
# The `reference` of a site for a log with no stamps.
NO_REFERENCE = ""
ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, **ANGLE_UNITS}
_STAMP_KEYS = ("speed", "reference")
_ANGLES, _LENGTHS = ("azimuth", "turn"), ("range", "difference", "height", "forward")
DW1000_STAMPS: dict[str, Any] = {
    "rx_sigma": 1.5e-10,
    "tx_sigma": 0.0,
    "tick_rate": 63_897_600_000,
    "counter_bits": 40,
}
DW1000_WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19, "ageing_sigma": 3e-9}
# Links are seldom longer than this multiple of the anchors' diagonal, or without anchors than so many metres.
_REACH_OVER_SITE, _USUAL_REACH = 3.0, 300.0
# docs/guides/own-radios.md gives the reason for each of these.
_DW1000_MODEL: dict[str, Any] = {
    "wander": "fit",
    "robust": True,
    "shared_delay_sigma": 1e-9,
    "delay_sigma": 1e-10,
    "link_sigma": 0.1,
}


def modulus_of(bits: int | None, modulus: int | None) -> int | None:
    if bits and modulus:
        raise ValueError("counter_bits and counter_modulus both say where a counter wraps; keep one")
    return 1 << bits if bits else modulus


class StampFormat(Settings):
    """How stamps are counted, and how noisy they are (standard deviations in seconds).

    With `adapt_noise`, `rx_sigma` is raised if the log shows more. That is the default only where it is the radio's.
    """

    rx_sigma: NonNegative | None = None
    tx_sigma: NonNegative = 0.0
    tick_rate: TickRate | None = None
    counter_bits: CounterBits | None = None
    radio: Annotated[Literal["dw1000", "dw3000"], BeforeValidator(lower)] | None = None
    adapt_noise: bool | None = None
    counter_modulus: CounterModulus | None = None

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        if not values.get("radio"):
            return values
        preset = {**DW1000_STAMPS, "counter_bits": None} if values.get("counter_modulus") else DW1000_STAMPS
        return {**preset, "adapt_noise": None if "rx_sigma" in values else True, **values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if modulus_of(self.counter_bits, self.counter_modulus) and not self.tick_rate:
            key = "counter_bits" if self.counter_bits else "counter_modulus"
            raise ValueError(f"{key} needs tick_rate, the counter's ticks per second")
        if self.adapt_noise is False and not self.rx_sigma:
            raise ValueError("adapt_noise = false needs rx_sigma, the noise to hold to")
        return self

    @property
    def modulus(self) -> int | None:
        """The ticks after which a counter wraps, if it does."""
        return modulus_of(self.counter_bits, self.counter_modulus)

    @property
    def period(self) -> float:
        """The seconds after which a counter wraps, which may be never."""
        return self.modulus / self.tick_rate if self.modulus and self.tick_rate else math.inf


class Wander(Settings):
    """One clock's frequency noise as IEEE 1139 coefficients h0 and h₋₂, and the spread of its ageing (1/s)."""

    white_fm: NonNegative = 0.0
    random_walk_fm: NonNegative = 0.0
    ageing_sigma: NonNegative = 0.0


class Model(Settings):
    """What `ml`, the bound and the tracker allow for beyond the paper's model."""

    wander: Wander | Annotated[Literal["fit", "none"], BeforeValidator(lower)] = "none"
    robust: bool = False
    shared_delay_sigma: NonNegative = 0.0
    delay_sigma: NonNegative = 0.0
    link_sigma: NonNegative = 0.0
    survey_sigma: NonNegative = 0.0
    acceleration: Positive = 0.5
    speed_sigma: NonNegative = 0.0
    queueing: bool = False
    any_reference: bool = False


ALL_ANCHORS = "anchors"


def _as_groups(value: Any) -> object:
    """A single group needs no list around it."""
    groups = [value] if isinstance(value, str) else value
    if not isinstance(groups, list | tuple):
        return groups
    if groups and not any(isinstance(group, list | tuple) for group in groups):
        return [groups]
    return [[group] if isinstance(group, str) else group for group in groups]


def _as_numbers(value: object) -> object:
    return [value] if isinstance(value, int | float) else value


def _as_names(value: object) -> object:
    return [value] if isinstance(value, str) else value


class Clocks(Settings):
    """Groups of nodes that stamp on one clock, each within `shared_sigma` seconds of it, and counters that restart.

    `skew_sigma` is the spread in rate of a clock that lasts one exchange; the default is IEEE 802.15.4's tolerance.
    """

    shared: Annotated[tuple[tuple[Name, ...], ...], BeforeValidator(_as_groups)] = ()
    shared_sigma: NonNegative = 0.0
    restarts: Annotated[tuple[Name, ...], BeforeValidator(_as_names)] = ()
    skew_sigma: Annotated[Positive, Field(le=0.01)] = 20e-6

    def groups(self, anchors: Sequence[str]) -> list[list[str]]:
        return [_spelt_out(group, anchors) for group in self.shared]

    def keepers(self, anchors: Sequence[str], reference: str) -> dict[str, str]:
        """For each node on a shared clock, the one that stands for that clock: the reference, or else the first."""
        return {name: reference if reference in group else group[0] for group in self.groups(anchors) for name in group}

    def restarting(self, anchors: Sequence[str]) -> list[str]:
        return _spelt_out(self.restarts, anchors)

    def check(self, anchors: Sequence[str]) -> None:
        groups = self.groups(anchors)
        if twice := [name for name, count in Counter(n for group in groups for n in group).items() if count > 1]:
            raise InputError(f"clocks.shared has {listing(twice)} in two groups; join them into one")
        if any(len(group) < 2 for group in groups):
            raise InputError("each group in clocks.shared needs at least two nodes")
        if self.shared_sigma and not groups:
            raise InputError("clocks.shared_sigma needs clocks.shared, the nodes that stamp on one clock")


def _spelt_out(names: Sequence[str], anchors: Sequence[str]) -> list[str]:
    each = (anchors if lower(name) == ALL_ANCHORS else (name,) for name in names)
    return list(dict.fromkeys(name for own in each for name in own))


class Limits(Settings):
    """Each coordinate is free, known (a number) or bounded (`[low, high]`), in metres."""

    x: Extent | None = None
    y: Extent | None = None
    z: Extent | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for axis, extent in zip("xyz", (self.x, self.y, self.z), strict=True):
            if isinstance(extent, tuple) and extent[0] > extent[1]:
                raise ValueError(f"{axis} must be [low, high]; swap the two numbers")
        return self


class NodeFacts(Limits):
    """What is known of one node: limits, a calibrated antenna delay (s), an anchor's survey error (m).

    It may be `mounted_on` another node, and if it logs nothing it may answer after a known `reply_time` (s). The
    ranges that it takes part in read long by its `range_bias` (m).
    """

    delay: Number | None = None
    survey_sigma: NonNegative | None = None
    acceleration: NonNegative | None = None
    mounted_on: Name | None = None
    reply_time: Annotated[Positive, Field(le=3600)] | None = None
    range_bias: Number | None = None


class ReadingFacts(Settings):
    """What is known of one kind of reading, in SI units: its noise, each pair's bias, and the error of its scale.

    The log's values may be in another `unit`, and some may stand for `no_answer`. A console that prints no
    times prints a line every `interval` seconds.
    """

    sigma: Positive | None = None
    bias_sigma: NonNegative | None = None
    scale_sigma: Positive | None = None
    unit: Annotated[Literal["m", "cm", "mm", "km", "ft", "rad", "deg"], BeforeValidator(lower)] | None = None
    interval: Positive | None = None
    no_answer: Annotated[tuple[Number, ...], BeforeValidator(_as_numbers)] = ()


class Site(Settings):
    """All that an estimator may know beside the log. docs/reference/formats.md describes the keys within each table.

    Attributes:
        format: The file format's version.
        speed: Of the waves (m/s). Stamps need it.
        reference: The node whose clock defines time. Stamps need it.
        epoch: The reference's time (s) at which offsets are stated.
        dimensions: 2 or 3; needed only without anchors.
        anchors: Coordinates (m) by name; in a file, also the name of a path's file. Every other node is unknown.
        stamps: `rx_sigma` and `tx_sigma` (s), `adapt_noise`, `tick_rate`, `counter_bits` or `counter_modulus`, and
            `radio`, which gives defaults.
        model: What to allow for: `wander`, `robust`, `shared_delay_sigma`, `delay_sigma`, `link_sigma`, `survey_sigma`,
            `acceleration`, `speed_sigma`, `queueing` and `any_reference`.
        unknown: For all unknown nodes: `x`, `y` or `z` as a known value, or as `[low, high]`.
        nodes: For single nodes, by name: those, `survey_sigma`, `acceleration`, `mounted_on`, `reply_time`, `delay` and
            `range_bias`.
        asymmetry: By sender and receiver: the seconds by which that path is longer than the one back.
        table: How the columns of a kit's own file map to stamps or ranges.
        clocks: `shared` and `shared_sigma`; `restarts` and `skew_sigma`.
        captured_at: The node at which a PTP capture or a DWM1001's console was taken.
        frame: `local`, or `wgs84` for latitude, longitude and height.
        paths: For anchors that move, by name: `host_time`, `position` and `sigma`.
        readings: By kind of reading: `unit`, `no_answer`, `sigma`, `bias_sigma`, `scale_sigma` and `interval`.
        tuning: The tracker's `Tuning`.
    """

    format: Literal[1] = 1
    speed: Annotated[Number, Field(ge=1e-3, le=1e10)] = LIGHT
    reference: Name = NO_REFERENCE
    epoch: Number = 0.0
    dimensions: Literal[2, 3] | None = None
    anchors: Annotated[dict[Name, Point], Field(max_length=MAX_NODES)] = {}
    stamps: StampFormat = StampFormat()
    model: Model = Model()
    unknown: Limits = Limits()
    nodes: dict[Name, NodeFacts] = {}
    asymmetry: dict[Name, dict[Name, Number]] = {}
    table: ExchangeTable | None = None
    clocks: Clocks = Clocks()
    captured_at: Name | None = None
    frame: Annotated[Literal["local", "wgs84"], BeforeValidator(lower)] = "local"
    paths: dict[Name, AnchorPath] = {}
    readings: dict[Annotated[Name, BeforeValidator(lower)], ReadingFacts] = {}
    tuning: Tuning = Tuning()

    @model_validator(mode="wrap")
    @classmethod
    def _with_paths(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        """A path under `anchors` goes to `paths`, and its first point stays."""
        keys = _lowered(values) if isinstance(values, dict) else None
        if keys is None or not isinstance(anchors := keys.get("anchors"), Mapping):
            return validate(values)
        paths = {name: as_settings(AnchorPath, path) for name, path in keys.get("paths", {}).items()}
        moving = {
            str(name): _as_path(place, lower(keys.get("frame")) == WGS84)
            for name, place in anchors.items()
            if isinstance(place, str | os.PathLike | Mapping | AnchorPath)
        }
        if not (moving or paths):
            return validate(values)
        anchors = {name: moving[str(name)].position[0] if str(name) in moving else anchors[name] for name in anchors}
        kept = {name: path for name, path in paths.items() if path and tuple(anchors.get(name, ())) == path.position[0]}
        return validate({**keys, "anchors": anchors, "paths": kept | moving})

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        stamps, model = _lowered(values.get("stamps", {})), _lowered(values.get("model", {}))
        if stamps is None or model is None or not stamps.get("radio"):
            return values
        return {**values, "model": {**_DW1000_MODEL, **model}}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_stamp_keys()
        self._check_frame()
        for name, point in self.anchors.items():
            if len(point) != self.space:
                mend = "change dimensions or the anchors" if self.dimensions else "give all the same"
                raise ValueError(f"anchors.{name} has {len(point)} coordinates in a {self.space}-D site; {mend}")
        if self.space == 2 and any(limits.z is not None for limits in (self.unknown, *self.nodes.values())):
            raise ValueError("z is limited in a 2-D site; give the anchors three coordinates")
        if self.table and self.table.unit == "ticks" and not self.stamps.tick_rate:
            raise ValueError("table.unit is 'ticks'; add tick_rate or radio under [stamps]")
        if self.model.speed_sigma > self.speed / 4:
            raise ValueError("model.speed_sigma is in m/s, and must be under a quarter of the speed")
        self.clocks.check(list(self.anchors))
        self._check_mounts()
        self._check_replies()
        return self

    def _check_stamp_keys(self) -> None:
        stated, has_messages = self.model_fields_set, bool(self.table and self.table.messages)
        has_readings = bool(self.readings or (self.table and self.table.ranges))
        if has_messages or (stated & {*_STAMP_KEYS, "stamps", "clocks"} and not has_readings):
            for key in (key for key in _STAMP_KEYS if key not in stated):
                raise ValueError(f"{key}: missing; add it. Only a site for a log with no stamps can do without")
        for kind, facts in self.readings.items():
            if facts.unit and kind in _ANGLES + _LENGTHS and (facts.unit in ANGLE_UNITS) != (kind in _ANGLES):
                raise ValueError(f"readings.{kind}.unit: {facts.unit} is no unit for that kind")

    def check_for_stamps(self) -> None:
        """Raise an `InputError` if the site lacks what stamps need."""
        if missing := [key for key in _STAMP_KEYS if key not in self.model_fields_set]:
            raise InputError(f"the log has stamps, so the site needs {' and '.join(missing)}; add that")

    def _check_frame(self) -> None:
        if self.frame != WGS84:
            return
        if not self.anchors:
            raise ValueError("the frame wgs84 needs anchors; add them, or leave the frame out")
        for name, place in self.anchors.items():
            if len(place) != 3:
                raise ValueError(f"anchors.{name}: in the frame wgs84, give [latitude, longitude, height]")
            latitude, longitude, _ = np.abs(self.paths[name].position if name in self.paths else [place]).max(axis=0)
            if latitude > 90 or longitude > 360:
                swapped = "latitude and longitude look swapped" if latitude <= 360 else "these are not degrees"
                raise ValueError(
                    f"anchors.{name} has a latitude of {latitude:g} and a longitude of {longitude:g}, so {swapped}; "
                    "give [latitude, longitude, height]"
                )
        if any(limits.x is not None or limits.y is not None for limits in (self.unknown, *self.nodes.values())):
            raise ValueError("in the frame wgs84 only z, the height, can be limited; leave out x and y")

    def _check_mounts(self) -> None:
        mounts = self.mounts
        for name, host in mounts.items():
            if host in mounts:
                raise ValueError(f"nodes.{name} is mounted on {host}, which has no place of its own; name one that has")
            if name in self.anchors or self.nodes[name].model_fields_set - {
                "mounted_on",
                "delay",
                "reply_time",
                "range_bias",
            }:
                raise ValueError(
                    f"nodes.{name} is mounted on {host}; say where it is, or how it moves, of {host} alone"
                )

    def _check_replies(self) -> None:
        for message in self.table.messages if self.table else ():
            if message.rx is None and not self.reply_times:
                raise ValueError("a message in [table] has no rx; add it, or its receiver's reply_time under [nodes]")

    @property
    def reach(self) -> float:
        """A generous length for a link (m), which a site with fewer than two anchors can only guess."""
        if len(self.anchors) < 2 and not self.paths:
            return _USUAL_REACH
        points = np.array([*self.anchors.values(), *(point for path in self.paths.values() for point in path.position)])
        if self.frame == WGS84:
            from pymap3d import geodetic2ecef

            points = np.column_stack(geodetic2ecef(*points.T))
        return _REACH_OVER_SITE * float(np.linalg.norm(np.ptp(points, axis=0)))

    @property
    def mounts(self) -> dict[str, str]:
        """For each mounted node, the one that it is on."""
        return {name: own.mounted_on for name, own in self.nodes.items() if own.mounted_on}

    @property
    def reply_times(self) -> dict[str, float]:
        """The stated reply times (s), by node."""
        return {name: own.reply_time for name, own in self.nodes.items() if own.reply_time}

    @property
    def restarting(self) -> list[str]:
        """The nodes whose stamps start afresh between exchanges, as those made up from a reply time do too."""
        return [*self.clocks.restarting(list(self.anchors)), *self.reply_times]

    def keeper_names(self) -> dict[str, str]:
        """Which node's clock each of a shared group stamps on."""
        return self.clocks.keepers(list(self.anchors), self.reference)

    @property
    def space(self) -> int | None:
        """The number of coordinates, where the site settles it."""
        return self.dimensions or next((len(point) for point in self.anchors.values()), None)


def stand_ins(names: Sequence[str], instead: dict[str, str]) -> Array:
    """For each node its own number among the `names`, or that of the one that goes `instead`."""
    if not instead:
        return np.arange(len(names))
    number = {name: index for index, name in enumerate(names)}
    return np.array([number[instead.get(name, name)] for name in names], dtype=np.int64)


def _as_path(given: Any, is_geodetic: bool) -> AnchorPath:
    if isinstance(given, str | os.PathLike):
        return read_path(given, is_geodetic)
    return given if isinstance(given, AnchorPath) else AnchorPath(**given)


def _lowered(table: object) -> dict[Any, Any] | None:
    if isinstance(table, Settings):
        return table.stated()
    return {lower(key): value for key, value in table.items()} if isinstance(table, dict) else None


def read_site(path: PathLike) -> Site:
    """Read a site's TOML file.

    Args:
        path: The files of anchors' paths are sought beside it.
    """
    with naming(path):
        keys = read_toml(path)
        for anchors in (table for key, table in keys.items() if lower(key) == "anchors" and isinstance(table, dict)):
            anchors.update({name: Path(path).parent / file for name, file in anchors.items() if isinstance(file, str)})
        return Site(**keys)


def as_site(site: Site | PathLike) -> Site:
    return site if isinstance(site, Site) else read_site(site)


def site_text(site: Site, files: Mapping[str, str] = {}) -> str:
    """Anchors' paths are written out in it, unless they are in these `files`."""
    keys = {"format": site.format, **site.model_dump(exclude_unset=True, exclude_none=True)}
    if files:
        keys["anchors"] |= files
        del keys["paths"]
    return toml_text(keys)


def path_files(site: Site, beside: Path) -> dict[str, Path]:
    moving = () if not site.paths or is_stream(beside) else site.paths
    return {name: beside.with_name(f"{beside.stem}.path-{number}.csv") for number, name in enumerate(moving, 1)}


def write_site(site: Site, path: PathLike) -> None:
    """Write a site as TOML.

    Args:
        site: A `Site`.
        path: Each anchor's path goes in a file beside it, such as `site.path-1.csv`.
    """
    files = path_files(site, Path(path))
    with together():
        for name, file in files.items():
            write_text(file, path_text(site.paths[name], site.frame == WGS84))
        write_text(path, site_text(site, {name: file.name for name, file in files.items()}))
