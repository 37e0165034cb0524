"""A site's `[table]`: which column of a table of exchanges holds what."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.settings import Name, Settings, lower

Column = Annotated[int, Field(ge=1, strict=True)] | Annotated[str, Field(min_length=1)]


class FixedName(Settings):
    """A node that is the same in every row, so that the table has no column for it."""

    name: Name


class ListenerColumns(Settings):
    node: Column | FixedName
    rx: Column


class MessageColumns(Settings):
    """Where one message of an exchange is in a row. Without `tx` or `rx` it lacks that stamp."""

    kind: str | None = None
    sender: Column | FixedName
    receiver: Column | FixedName
    tx: Column | None = None
    rx: Column | None = None
    listeners: tuple[ListenerColumns, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.tx or self.rx):
            raise ValueError("a message needs a stamp; add rx, tx or both")
        return self


class ExchangeTable(Settings):
    """The layout of a table with one exchange per row. A column is a heading, or a number from 1.

    Date-times need no `unit`.
    """

    messages: Annotated[tuple[MessageColumns, ...], Field(min_length=1)]
    unit: Annotated[Literal["ticks", "s", "ms", "us", "ns", "ps"], BeforeValidator(lower)] | None = None
    host_time: Column | None = None
    host_unit: Annotated[Literal["s", "ms", "us", "ns"], BeforeValidator(lower)] = "s"

    @property
    def lists_detections(self) -> bool:
        """Whether nothing in a row says which other receptions were of the same transmission."""
        return not any(message.tx or message.listeners for message in self.messages)
