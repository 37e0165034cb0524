"""From sources to a program."""

import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from sim.firmware.building import compilers, stand_ins
from sim.firmware.building.compilers import CPP, C, MissingHeaderError
from sim.firmware.building.rewriting import with_32_bit_long, with_counted_loops, with_prototypes
from sim.firmware.crashes import PORT_FOLDER
from sim.firmware.settings import is_our_build
from sim.utilities.errors import InputError, choices
from sim.utilities.files import PathLike, refuse_input, replacing

CHIPS = ("dw1000", "dw3000")
_SKETCH = ".ino"
_LANGUAGES = {".c": C, ".cpp": CPP, ".cc": CPP, ".cxx": CPP, _SKETCH: CPP}
_STANDARDS = {C: "-std=gnu11", CPP: "-std=gnu++17"}
_USERS_FLAGS = {C: "CFLAGS", CPP: "CXXFLAGS"}
_EVERYWHERE = ("-g", "-fno-pie", "-fno-omit-frame-pointer", "-fno-stack-protector", "-U_FORTIFY_SOURCE")
_PORT = ("-O2", "-fno-sanitize=all", "-Wall", "-Wextra", "-Werror")
# Unoptimised code keeps every loop and line. The rest is as the compilers of microcontrollers have it.
_FIRMWARE = ("-O0", "-w", "-fwrapv", "-fno-strict-aliasing", "-ffunction-sections")
# A variable that is never set holds 0 and not what was on the stack, so that a run repeats. Older code still compiles.
_IF_KNOWN = {
    C: (
        "-ftrivial-auto-var-init=zero",
        "-fpermissive",
        "-Wno-int-conversion",
        "-Wno-incompatible-function-pointer-types",
    ),
    CPP: (
        "-ftrivial-auto-var-init=zero",
        "-fpermissive",
        "-fno-unreachable-traps",
        "-fno-strict-return",
        "-Wno-narrowing",
    ),
}
# Clang's way to count every block, and else GCC's.
_COUNTING = ("-fsanitize-coverage=bb,no-prune,trace-pc", "-fsanitize-coverage=trace-pc")
# Shifts into the sign bit and unaligned reads are everywhere in firmware, and do on a board what they do here.
_SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize=shift,alignment,return", "-fno-sanitize-recover=all")
_LINKING = ("-no-pie", "-static-libgcc", "-Wl,--wrap=main", "-Wl,--gc-sections", "-Wl,-z,now", "-lm")
_HAS_THREADS = "tickloc_thread_"


def build_firmware(
    sources: PathLike | Iterable[PathLike],
    out: PathLike,
    chip: str,
    port: str = "deca",
    includes: Iterable[PathLike] = (),
    defines: Iterable[str] = (),
    sanitize: bool = False,
) -> Path:
    """Compile C, C++ and sketches into a program for `Firmware`, with the compilers in CC and CXX or the usual ones.

    Args:
        sources: Files, or folders that stand for the sources in them.
        out: The program to write.
        chip: `dw1000` or `dw3000`.
        port: `deca` or `arduino`.
        includes: Folders of headers. Each source's own folder is searched after these.
        defines: `NAME` or `NAME=VALUE`.
        sanitize: Bad memory accesses and undefined behaviour end a run.
    """
    chip, port = _one_of("chip", chip, CHIPS), _one_of("port", port, tuple(stand_ins.SOURCES))
    files, out = list(dict.fromkeys(_files(_listed(sources), port))), Path(out)
    _check_out(out, files)
    folders = [_folder(Path(folder)) for folder in _listed(includes)]
    if sys.platform != "linux":
        raise InputError("firmware is built and run on Linux only; on Windows use WSL, and on macOS a container")
    with tempfile.TemporaryDirectory() as scratch:
        searched = list(dict.fromkeys([*folders, *(file.parent for file in files)]))
        build = _Build(Path(scratch), chip, port, searched, list(map(str, _listed(defines))), sanitize)
        program = build.program(files)
        with replacing(out) as target:
            shutil.copyfile(program, target)
            target.chmod(program.stat().st_mode)
    return out


def _listed(given: PathLike | Iterable[PathLike]) -> list[PathLike]:
    return [given] if isinstance(given, str | os.PathLike) else list(given)


def _one_of(what: str, given: str, known: Sequence[str]) -> str:
    if (name := str(given).strip().lower()) not in known:
        raise InputError(f"unknown {what} {given!r}; {choices(name, known)}")
    return name


def _folder(path: Path) -> Path:
    if not path.is_dir():
        raise InputError(f"{path}: there is no such folder of headers")
    return path.resolve()


def _files(sources: Sequence[PathLike], port: str) -> Iterator[Path]:
    if not sources:
        raise InputError("there are no sources; name the program's, and its driver's")
    for source in map(Path, sources):
        if not source.exists():
            raise InputError(f"{source}: there is no such file or folder")
        listed = sorted(source.iterdir()) if source.is_dir() else [source]
        if not (found := [file for file in listed if file.suffix.lower() in _LANGUAGES]):
            mend = "name a header's folder with -I" if source.is_file() else "folders within it are not searched"
            raise InputError(f"{source}: sources end in {', '.join(_LANGUAGES)}; {mend}")
        if port != "arduino" and any(file.suffix == _SKETCH for file in found):
            raise InputError(f"{source} is a sketch; build it with --port arduino")
        yield from (file.resolve() for file in found)


def _check_out(out: Path, sources: list[Path]) -> None:
    """A slip must not replace someone's work."""
    refuse_input(out, sources)
    if out.is_dir():
        raise InputError(f"{out} is a folder; name the program's file")
    if out.is_file() and out.stat().st_size and not is_our_build(out.read_bytes()):
        raise InputError(f"{out} exists, and is no program that tickloc built; choose another name, or remove it")


class _Build:
    def __init__(
        self, scratch: Path, chip: str, port: str, folders: list[Path], defines: list[str], sanitize: bool
    ) -> None:
        self._scratch, self._chip, self._port, self._folders = scratch, chip, port, folders
        self._sanitizers = _SANITIZERS * sanitize
        self._defines = [f"TICKLOC_{chip.upper()}", *["ARDUINO=10819"] * (port == "arduino"), *defines]
        self._tried: set[tuple[str, Path]] = set()
        # Built from a copy, a program has the same bytes wherever tickloc is installed.
        shutil.copytree(stand_ins.PORT, scratch / "port")
        self._shared = (*_EVERYWHERE, f"-ffile-prefix-map={scratch}={PORT_FOLDER}", "-isystem", "port/include")
        for name, text in stand_ins.headers(port):
            self._write(f"stand-ins/{name}", text)

    def _write(self, name: str, text: str) -> str:
        path = self._scratch / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
        return name

    def program(self, files: list[Path]) -> Path:
        units = [file for file in files if file.suffix != _SKETCH] + self._sketch(files)
        languages = set(map(_language, (*units, *map(Path, stand_ins.SOURCES[self._port]))))
        linker = compilers.compiler(main_language := CPP if CPP in languages else C)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            texts = list(pool.map(self._preprocessed, units))
            objects = list(pool.map(self._compiled, range(len(units)), units, texts))
            threads = ["-DTICKLOC_THREADS"] * any(_HAS_THREADS in text for text in texts)
            ours = list(pool.map(partial(self._compiled_port, threads), stand_ins.SOURCES[self._port]))
        theirs = [flag for name in (_USERS_FLAGS[main_language], "LDFLAGS") for flag in _flags(name)]
        compilers.run([*linker, *ours, *objects, *self._sanitizers, *theirs, *_LINKING, "-o", "out"], self._scratch)
        return self._scratch / "out"

    def _sketch(self, files: list[Path]) -> list[Path]:
        """All its files are one source, led by the one that is named after its folder."""
        parts = sorted((file for file in files if file.suffix == _SKETCH), key=lambda own: own.stem != own.parent.name)
        text = "".join(f'#include "{name}"\n' for name in ("Arduino.h", *parts))
        return [Path(self._write(f"sketch{_SKETCH}", text))] if parts else []

    def _command(self, language: str) -> list[str]:
        """For the user's own sources."""
        command = compilers.compiler(language)
        theirs = _flags(_USERS_FLAGS[language])
        known = compilers.accepted(command, language, _IF_KNOWN[language])
        # An ARM's char is unsigned. An AVR's is signed, as this computer's may be.
        char = "-funsigned-char" if self._port == "deca" else "-fsigned-char"
        return [*command, _STANDARDS[language], char, *known, *theirs, *self._shared, *_FIRMWARE, *self._sanitizers]

    def _preprocessed(self, file: Path) -> str:
        language = _language(file)
        command = [*self._command(language), "-E", "-include", "tickloc.h", *(f"-D{own}" for own in self._defines)]
        command += [*(f"-I{folder}" for folder in self._folders), "-Iother-case", "-idirafter", "stand-ins"]
        while True:
            try:
                text = with_32_bit_long(compilers.run([*command, "-x", language.lower(), file], self._scratch))
                return with_prototypes(text) if file.suffix == _SKETCH else text
            except MissingHeaderError as error:
                if not self._find_in_other_case(error.header, file):
                    raise

    def _find_in_other_case(self, header: str, source: Path) -> bool:
        """Code from Windows or macOS may spell a header's name in another letter case."""
        name = Path(header).name
        found = (
            own for folder in self._folders for own in sorted(folder.iterdir()) if own.name.lower() == name.lower()
        )
        if name != header or (header, source) in self._tried or not (match := next(found, None)):
            return False
        self._tried.add((header, source))
        with replacing(self._scratch / "other-case" / header) as target:
            target.write_text(f'#include "{match}"\n', encoding="utf-8", errors="surrogateescape")
        return True

    def _compiled(self, number: int, file: Path, text: str) -> str:
        language = _language(file)
        source = self._write(f"{number}.{'i' if language == C else 'ii'}", text)
        counting = compilers.accepted(compilers.compiler(language), language, _COUNTING)
        if not counting:
            raise InputError(
                f"the {language} compiler lacks -fsanitize-coverage; use GCC 8 or Clang 10, or a later one"
            )
        assembly = compilers.run([*self._command(language), counting[0], "-S", source, "-o", "-"], self._scratch)
        source = self._write(f"{number}.s", with_counted_loops(assembly))
        compilers.run([*compilers.compiler(language), "-c", source, "-o", f"{number}.o"], self._scratch)
        return f"{number}.o"

    def _compiled_port(self, more: list[str], name: str) -> str:
        language, target = _language(Path(name)), f"port/{name}.o"
        command = [*compilers.compiler(language), _STANDARDS[language], *self._shared, *_PORT, *more]
        compilers.run([*command, f'-DTICKLOC_CHIP="{self._chip}"', "-c", f"port/{name}", "-o", target], self._scratch)
        return target


def _language(file: Path) -> str:
    return _LANGUAGES[file.suffix.lower()]


def _flags(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""))
