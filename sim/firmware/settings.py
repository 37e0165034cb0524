"""What users state about a program and the board that it runs on."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.errors import listing
from sim.utilities.settings import Name, NonNegative, Number, Positive, Settings, Whole

Address = Annotated[Whole, Field(ge=0, lt=2**32)]
Rate = Annotated[Positive, Field(ge=1e3, le=1e10)]
Latency = Annotated[NonNegative, Field(le=1.0)]
# What `Node.report` takes under these names is no number.
_RESERVED_GROUPS = {"position", "ranges", "time"}


def _as_byte(value: Any) -> Any:
    """TOML's keys are text."""
    return int(value, 0) if isinstance(value, str) and re.fullmatch(r"0x[\da-fA-F]+|0|[1-9]\d*", value) else value


Byte = Annotated[Whole, Field(ge=0, le=255), BeforeValidator(_as_byte)]


class BoardSettings(Settings):
    """The keys of `Firmware`."""

    path: Path
    reports: Annotated[tuple[str, ...], BeforeValidator(lambda own: [own] if isinstance(own, str) else own)] = ()
    unit: Positive = 1.0
    kinds: dict[Byte, Name] = {}
    addresses: dict[Name, Address] = {}
    options: dict[Name, Number | bool] = {}
    spi_rate: Rate = 8e6
    spi_latency: Latency = 5e-6
    cpu_rate: Rate = 64e6
    interrupt_latency: Latency = 2e-6
    baud: Annotated[Positive, Field(ge=50)] | None = None
    range_bias: bool = True
    irq_pin: Annotated[Whole, Field(ge=0, le=255)] | None = None
    patience: Annotated[Positive, Field(le=1e6)] = 20.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.path.is_file():
            raise ValueError(f"there is no program {self.path}; make one with tickloc firmware build")
        for pattern in self.reports:
            try:
                groups = re.compile(pattern).groupindex.keys()
            except re.error as error:
                raise ValueError(f"reports: {pattern!r} is no regular expression: {error}") from None
            if not groups:
                raise ValueError(f"reports: {pattern!r} has no named group; write one, such as (?P<range>[-.\\d]+)")
            if taken := sorted(groups & _RESERVED_GROUPS):
                raise ValueError(f"reports: a group cannot be named {listing(taken)}; use range, x, y, z or another")
        for name in self.options:
            if not self.reads_option(name):
                raise ValueError(f"options: {self.path.name} has no option {name!r}")
        return self

    def reads_option(self, name: str) -> bool:
        """Whether it may. A program from our build has the names of its options among its bytes."""
        content = self.path.read_bytes()
        return not is_our_build(content) or f"{name.lower()}\0".encode() in content.lower()


def is_our_build(content: bytes) -> bool:
    return content.startswith(b"\x7fELF") and b"This is firmware for tickloc" in content
