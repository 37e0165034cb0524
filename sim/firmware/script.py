"""`Firmware`: a program as a script."""

from pathlib import Path
from typing import Any

from sim.firmware.settings import BoardSettings
from sim.scripting.node import Node
from sim.utilities.files import PathLike


class Firmware(BoardSettings):
    """A program from `tickloc firmware build`, as a script. Each node runs it in a process of its own.

    `reports` are regular expressions that turn printed lines into reports, by their groups: `range` and `peer`; `x`,
    `y`, `z` and `about`; and any other for a number. Lengths are printed in units of `unit` metres. `kinds` names
    frames by the first byte of their payload. `addresses` has those of any nodes; the others count from 1 through the
    anchors and then the tags. `options` are numbers for `tickloc_option`, on top of the run's.

    The bus runs at up to `spi_rate` (Hz), and each transaction takes `spi_latency` (s) more. The processor runs at
    `cpu_rate` (Hz), and enters a handler `interrupt_latency` (s) after the chip asks. With `baud`, printing waits for a
    serial port. `range_bias` adds the DW1000's, in a run with a `Radio`. `irq_pin` is for a sketch that polls that pin.
    A program that is silent for `patience` seconds of real time is stopped.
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
        return self.path.name
