"""`Firmware`: a program as a script."""

from pathlib import Path
from typing import Any

from sim.firmware.settings import BoardSettings
from sim.scripting.node import Node
from sim.utilities.files import PathLike


class Firmware(BoardSettings):
    """A program from `tickloc firmware build`, as a script. Each node runs it in a process of its own.

    Attributes:
        path: The program's file.
        reports: Regular expressions that turn printed lines into reports. The groups are `range` and `peer`; `x`, `y`,
            `z` and `about`; and any other for a number.
        unit: The metres in a printed length.
        kinds: Names for frames, by the first byte of their payload.
        addresses: By node. The others count from 1 through the anchors and then the tags.
        options: Numbers for `tickloc_option`, on top of the run's.
        spi_rate: The fastest that the bus runs (Hz).
        spi_latency: The seconds that a transaction takes beyond its bits.
        cpu_rate: The processor's clock (Hz).
        interrupt_latency: The seconds from the chip's request to the handler.
        baud: With it, printing waits for a serial port of this rate.
        range_bias: Add the DW1000's range bias, in a run with a `Radio`.
        irq_pin: For a sketch that polls the interrupt pin.
        patience: The seconds of real time after which a silent program is stopped.
    """

    def __init__(self, path: PathLike, **keys: Any) -> None:
        super().__init__(path=Path(path).absolute(), **keys)

    # As for every `Settings`.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def __call__(self, node: Node, **options: Any) -> None:
        """The program reads the `options` with `tickloc_option`."""
        from sim.firmware.board import Board

        Board(node, self, options).serve()

    def __hash__(self) -> int:
        return hash(self.path)

    def __repr__(self) -> str:
        keys = "".join(f", {key}={value!r}" for key, value in self.stated().items() if key != "path")
        return f"Firmware({str(self.path)!r}{keys})"

    @property
    def name(self) -> str:
        """That of the program's file."""
        return self.path.name
