"""A chip's registers: where each lies, what a write does to it, and a warning for each that is not modelled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import reduce
from itertools import accumulate
from mmap import mmap
from operator import or_
from typing import NamedTuple

# All register files lie one after another in an image of this many bytes, which the program may read directly.
IMAGE_SIZE = 1 << 16
_USUAL_FILE_SIZE = 256


class Use(Enum):
    # It holds what was written.
    SETTING = auto()
    # Likewise, but it tunes the analogue parts, which are taken to be tuned well.
    TUNING = auto()
    # Only the chip writes it.
    RESULT = auto()
    # A write acts on the chip, and is not kept.
    COMMAND = auto()


@dataclass(frozen=True, eq=False)
class Register:
    """It lies from `at` to `end` in the image. `lacks` names the feature that it is for, if that is not modelled, and
    `lacking_bits` names those of some bits."""

    name: str
    at: int
    end: int
    use: Use
    default: int = 0
    lacks: str = ""
    lacking_bits: Mapping[int, str] = field(default_factory=dict)


class Layout:
    def __init__(self, chip: str, files: int, sizes: Mapping[int, int]) -> None:
        """`sizes` are of the register files that are larger than usual."""
        self.chip, self.registers = chip, list[Register]()
        self.starts = [0, *accumulate(sizes.get(file, _USUAL_FILE_SIZE) for file in range(files))]

    def add(
        self,
        name: str,
        file: int,
        offset: int,
        size: int,
        use: Use = Use.SETTING,
        default: int = 0,
        lacks: str = "",
        lacking_bits: Mapping[int, str] | None = None,
    ) -> Register:
        at = self.starts[file] + offset
        self.registers.append(Register(name, at, at + size, use, default, lacks, lacking_bits or {}))
        return self.registers[-1]


class Reading(NamedTuple):
    """Where a read finds its bytes, and what must be worked out first. Its `address` is -1 outside all registers."""

    address: int
    updates: tuple[Callable[[], object], ...] = ()


class _Piece(NamedTuple):
    """A write's bytes from `first` to `last` go to the image `at` some place in one register. Its `lacking`
    bits are for what is not modelled.
    """

    register: Register
    first: int
    last: int
    at: int
    is_kept: bool
    action: Callable[[int], object] | None
    lacking: int


class Registers:
    """`on_write` actions are given the bits that were written, in their places in the register."""

    def __init__(self, layout: Layout, image: mmap | bytearray, warn: Callable[[str], None]) -> None:
        self._layout, self.image, self._warn = layout, image, warn
        self.on_write: dict[Register, Callable[[int], object]] = {}
        self.on_read: dict[Register, Callable[[], object]] = {}
        self._readings: dict[tuple[int, int, int], Reading] = {}
        self._pieces: dict[tuple[int, int, int], list[_Piece]] = {}

    def __getitem__(self, register: Register) -> int:
        return int.from_bytes(self.image[register.at : register.end], "little")

    def __setitem__(self, register: Register, value: int) -> None:
        size = register.end - register.at
        self.image[register.at : register.end] = (value & (1 << 8 * size) - 1).to_bytes(size, "little")

    def bytes_of(self, register: Register, offset: int = 0, size: int = IMAGE_SIZE) -> bytes:
        return bytes(self.image[register.at + offset : min(register.at + offset + size, register.end)])

    def fill(self, register: Register, data: bytes, offset: int = 0) -> None:
        self.image[register.at + offset : register.at + offset + len(data)] = data

    def reset(self, kept: tuple[Use, ...] = ()) -> None:
        for register in self._layout.registers:
            if register.use not in kept:
                self[register] = register.default

    def lacking(self, name: str, feature: str) -> None:
        self._warn(f"the program uses {feature} ({self._layout.chip} register {name}), which is not modelled")

    def reading(self, file: int, offset: int, size: int) -> Reading:
        """A `size` of 0 is for a read whose length is not known yet."""
        if (found := self._readings.get((file, offset, size))) is None:
            touched = self._touched(file, offset, size or 1)
            updates = dict.fromkeys(self.on_read[own] for own in touched if own in self.on_read)
            address = self._layout.starts[file] + offset if touched else -1
            found = self._readings[file, offset, size] = Reading(address, tuple(updates))
        return found

    def write(self, file: int, offset: int, data: bytes) -> None:
        if (pieces := self._pieces.get((file, offset, len(data)))) is None:
            pieces = self._pieces[file, offset, len(data)] = self._pieces_of(file, offset, len(data))
        for register, first, last, at, is_kept, action, lacking in pieces:
            if is_kept:
                self.image[at : at + last - first] = data[first:last]
            if action or lacking:
                bits = int.from_bytes(data[first:last], "little") << 8 * (at - register.at)
                for mask, feature in register.lacking_bits.items() if bits & lacking else ():
                    if bits & mask:
                        self.lacking(register.name, feature)
                if action:
                    action(bits)

    def _pieces_of(self, file: int, offset: int, size: int) -> list[_Piece]:
        start, pieces = self._layout.starts[file] + offset, []
        for own in self._touched(file, offset, size) if size else ():
            at, end, is_kept = max(own.at, start), min(own.end, start + size), own.use in (Use.SETTING, Use.TUNING)
            pieces.append(
                _Piece(
                    own, at - start, end - start, at, is_kept, self.on_write.get(own), reduce(or_, own.lacking_bits, 0)
                )
            )
        return pieces

    def _touched(self, file: int, offset: int, size: int) -> list[Register]:
        """The registers that an access meets. It is here that one which is not modelled draws its warning."""
        starts = self._layout.starts
        start, end = starts[file] + offset, min(starts[file] + offset + size, starts[file + 1])
        touched = [own for own in self._layout.registers if own.at < end and start < own.end and start < end]
        if not any(own.at <= start for own in touched):
            self.lacking(f"0x{file:02X}:{offset:02X}", "a reserved or unknown register")
        for own in touched:
            if own.lacks:
                self.lacking(own.name, own.lacks)
        return sorted(touched, key=lambda own: own.at)
