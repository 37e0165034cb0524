"""The site: all that an estimator may know besides the log."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.log.base.errors import MAX_NODES
from sim.log.base.files import PathLike, naming, write_text
from sim.log.base.settings import Name, NonNegative, Number, Point, Positive, Settings, lower, read_toml, toml_text

TickRate = Annotated[int, Field(gt=0, le=10**15)]
CounterBits = Annotated[int, Field(ge=1, le=64)]
Column = Annotated[int, Field(ge=1, strict=True)] | Annotated[str, Field(min_length=1)]
Extent = Number | tuple[Number, Number]

DW1000_STAMPS: dict[str, Any] = {
    "rx_sigma": 1.5e-10,
    "tx_sigma": 0.0,
    "tick_rate": 63_897_600_000,
    "counter_bits": 40,
}
DW1000_WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19, "ageing_sigma": 3e-9}
# docs/real-data.md gives the reason for each of these.
_DW1000_MODEL: dict[str, Any] = {
    "wander": "fit",
    "robust": True,
    "shared_delay_sigma": 1e-9,
    "delay_sigma": 1e-10,
    "link_sigma": 0.1,
}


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

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        if not values.get("radio"):
            return values
        return {**DW1000_STAMPS, "adapt_noise": None if "rx_sigma" in values else True, **values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.counter_bits and not self.tick_rate:
            raise ValueError("counter_bits needs tick_rate, the counter's ticks per second")
        if self.adapt_noise is False and not self.rx_sigma:
            raise ValueError("adapt_noise = false needs rx_sigma, the noise to hold to")
        return self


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
    """What is known of one node: limits, a calibrated antenna delay (s), an anchor's survey error (m)."""

    delay: Number | None = None
    survey_sigma: NonNegative | None = None
    acceleration: NonNegative | None = None


class FixedName(Settings):
    """A node that is the same in every row, so that the table has no column for it."""

    name: Name


class ListenerColumns(Settings):
    node: Column | FixedName
    rx: Column


class MessageColumns(Settings):
    """Where one message of an exchange is in a row. Without `tx` it has no transmit stamp."""

    kind: str | None = None
    sender: Column | FixedName
    receiver: Column | FixedName
    tx: Column | None = None
    rx: Column
    listeners: tuple[ListenerColumns, ...] = ()


class ExchangeTable(Settings):
    """The layout of a table with one exchange per row. A column is a heading, or a number from 1."""

    messages: Annotated[tuple[MessageColumns, ...], Field(min_length=1)]
    unit: Annotated[Literal["ticks", "s", "ms", "us", "ns", "ps"], BeforeValidator(lower)]
    host_time: Column | None = None
    host_unit: Annotated[Literal["s", "ms", "us", "ns"], BeforeValidator(lower)] = "s"


class Site(Settings):
    """Wave speed, reference clock, anchors and noise. docs/formats.md describes every key."""

    format: Literal[1] = 1
    speed: Annotated[Number, Field(ge=1e-3, le=1e10)]
    reference: Name
    epoch: Number = 0.0
    dimensions: Literal[2, 3] | None = None
    anchors: Annotated[dict[Name, Point], Field(max_length=MAX_NODES)] = {}
    stamps: StampFormat = StampFormat()
    model: Model = Model()
    unknown: Limits = Limits()
    nodes: dict[Name, NodeFacts] = {}
    asymmetry: dict[Name, dict[Name, Number]] = {}
    table: ExchangeTable | None = None

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        stamps, model = _lowered(values.get("stamps", {})), _lowered(values.get("model", {}))
        if stamps is None or model is None or not stamps.get("radio"):
            return values
        return {**values, "model": {**_DW1000_MODEL, **model}}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, point in self.anchors.items():
            if len(point) != self.space:
                mend = "change dimensions or the anchors" if self.dimensions else "give all the same"
                raise ValueError(f"anchors.{name} has {len(point)} coordinates in a {self.space}-D site; {mend}")
        if self.space == 2 and any(limits.z is not None for limits in (self.unknown, *self.nodes.values())):
            raise ValueError("z is limited in a 2-D site; give the anchors three coordinates")
        if self.table and self.table.unit == "ticks" and not self.stamps.tick_rate:
            raise ValueError("table.unit is 'ticks'; add tick_rate or radio under [stamps]")
        return self

    @property
    def space(self) -> int | None:
        """The number of coordinates, where the site settles it."""
        return self.dimensions or next((len(point) for point in self.anchors.values()), None)


def _lowered(table: object) -> dict[Any, Any] | None:
    if isinstance(table, Settings):
        return table.stated()
    return {lower(key): value for key, value in table.items()} if isinstance(table, dict) else None


def read_site(path: PathLike) -> Site:
    with naming(path):
        return Site(**read_toml(path))


def as_site(site: Site | PathLike) -> Site:
    return site if isinstance(site, Site) else read_site(site)


def write_site(site: Site, path: PathLike) -> None:
    stated = site.model_dump(exclude_unset=True, exclude_none=True)
    write_text(path, toml_text({"format": site.format, **stated}))
