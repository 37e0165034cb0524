"""The commands that make firmware for the simulator."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from scenarios.cli.studies import Overwrite

app = typer.Typer(help="Build C or C++ firmware for an emulated DW1000 or DW3000.", no_args_is_help=True)
_EXAMPLE = Path(__file__).parents[1] / "examples" / "firmware"


class ChipName(StrEnum):
    DW1000 = "dw1000"
    DW3000 = "dw3000"


class Port(StrEnum):
    DECA = "deca"
    ARDUINO = "arduino"


@app.command()
def build(
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE...", help="C and C++ files and sketches, or folders of them.")
    ],
    chip: Annotated[ChipName, typer.Option(case_sensitive=False, help="The chip on its bus.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The program to write.")],
    port: Annotated[Port, typer.Option(case_sensitive=False, help="What stands in for the board.")] = Port.DECA,
    includes: Annotated[list[Path] | None, typer.Option("-I", metavar="DIR", help="A folder of headers.")] = None,
    defines: Annotated[list[str] | None, typer.Option("-D", metavar="NAME[=VALUE]", help="Define a macro.")] = None,
    sanitize: Annotated[
        bool, typer.Option("--sanitize", help="End a run at a bad memory access or undefined behaviour.")
    ] = False,
) -> None:
    """Compile a program and its driver for this computer.

    Leave out the sources that drive the board's own hardware. CC, CXX, CFLAGS, CXXFLAGS and LDFLAGS are heeded.
    """
    from sim.firmware.building.build import build_firmware

    build_firmware(sources, out, chip.value, port.value, includes or (), defines or (), sanitize)
    print(f"Wrote {out}")


@app.command()
def example(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")] = Path("ranging"),
    overwrite: Overwrite = False,
) -> None:
    """Write out the sources and the scenario of a small ranging firmware."""
    from sim.utilities.files import refuse_existing, together, write_bytes

    files = {out / path.name: path for path in sorted(_EXAMPLE.iterdir()) if path.is_file()}
    refuse_existing(files, overwrite)
    with together():
        for target, source in files.items():
            write_bytes(target, source.read_bytes())
    print(f"Wrote {len(files)} files to {out}; ranging.toml says how to build and run them")
