"""A site's `[table]`: which column of a table of exchanges holds what."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.settings import Name, Number, Settings, lower

Column = Annotated[int, Field(ge=1, strict=True)] | Annotated[str, Field(min_length=1)]


class FixedName(Settings):
    """A node that is the same in every row, so that the table has no column for it."""

    name: Name


class ListenerColumns(Settings):
    node: Column | FixedName
    rx: Column


class MessageColumns(Settings):
    """Where one message of an exchange is in a row. Without `tx` or `rx` it lacks that stamp.

    `rate_offset` is what its receiver read from the carrier.
    """

    kind: str | None = None
    sender: Column | FixedName
    receiver: Column | FixedName
    tx: Column | None = None
    rx: Column | None = None
    listeners: tuple[ListenerColumns, ...] = ()
    rate_offset: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.tx or self.rx):
            raise ValueError("a message needs a stamp; add rx, tx or both")
        return self


class RangeColumns(Settings):
    """Where a range is in a row. With an `other` node, it is the range to the `peer` less that to the other."""

    node: Column | FixedName
    peer: Column | FixedName
    value: Column
    other: Column | FixedName | None = None
    sigma: Column | None = None


class ExchangeTable(Settings):
    """The layout of a table with one exchange, or some ranges, in each row. A column is a heading, or a number from 1.

    Date-times need no `unit`. A `rate_offset` is multiplied by the `rate_unit`, which for ppm is 1e-6.
    """

    messages: tuple[MessageColumns, ...] = ()
    ranges: tuple[RangeColumns, ...] = ()
    unit: Annotated[Literal["ticks", "s", "ms", "us", "ns", "ps"], BeforeValidator(lower)] | None = None
    host_time: Column | None = None
    rate_unit: Number = 1.0
    host_unit: Annotated[Literal["s", "ms", "us", "ns"], BeforeValidator(lower)] = "s"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.messages or self.ranges):
            raise ValueError("add messages, for a table of stamps, or ranges")
        if self.ranges and self.host_time is None:
            raise ValueError("ranges need host_time, the column that says when each was measured; add it")
        return self

    @property
    def lists_detections(self) -> bool:
        """Whether nothing in a row says which other receptions were of the same transmission."""
        return not any(message.tx or message.listeners for message in self.messages)
