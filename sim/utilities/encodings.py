"""Text however it was saved, and telling text from what is not."""

import codecs
import re

from sim.utilities.errors import InputError

# What stands in decoded text for bytes that are no character.
DAMAGED = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE, _GUESSED_FROM = 2000, 2**20
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A tenth of random bytes are control characters, and more of most binary formats' are.
_BINARY_SHARE = 0.02
_BINARY_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1": "an Arrow file",
    b"PAR1": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"#ROSBAG": "a ROS bag",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x7fELF": "a program",
}


def named_format(data: bytes) -> str | None:
    """What a file is, if it begins as a known binary format does."""
    return next((name for start, name in _BINARY_FORMATS.items() if data.startswith(start)), None)


def seems_binary(data: bytes) -> bool:
    sample = data[:_GUESSED_FROM]
    if wide := _wide_encoding(sample):
        text = "".join(sample.decode(wide, "replace").split())
        return sum(not character.isprintable() for character in text) > _BINARY_SHARE * len(text)
    return len(_CONTROL.findall(sample)) > _BINARY_SHARE * len(sample)


def as_utf8(data: bytes, encoding: str | None = None) -> tuple[bytes, str | None]:
    """The text in UTF-8, with `DAMAGED` for what could not be read, and the code page if that was guessed."""
    named, guess = encoding or _wide_encoding(data), None
    if not named:
        data = data.removeprefix(codecs.BOM_UTF8)
        if data.isascii() or _is_utf8(data):
            return data, None
        guess = _guess_code_page(data)
    try:
        return data.decode(named or guess or "utf-8", "replace").lstrip("\ufeff").encode(errors="replace"), guess
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {named!r}; use a name such as 'cp1252'") from None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, in which digits and commas have bytes of zero."""
    sample = data[:_SAMPLE]
    for mark, name in _MARKS:
        if sample.startswith(mark) and (0 in sample or sample == mark):
            return name
    even, odd = sample[0::2], sample[1::2]
    mostly_zero = [part.count(0) > len(part) / 2 for part in (even, odd)]
    if mostly_zero[0] == mostly_zero[1]:
        return None
    return "utf-16-be" if mostly_zero[0] else "utf-16-le"


def _guess_code_page(data: bytes) -> str | None:
    """None for UTF-8 with a few damaged bytes, which any code page would garble."""
    # A serial line's noise is in no code page.
    lines = [line for line in data.splitlines() if not (line.isascii() or _CONTROL.search(line))]
    sample = b"\n".join(lines)[:_GUESSED_FROM]
    runs = set(re.findall(rb"[\x80-\xff]+", sample))
    if sum(map(_is_utf8, runs)) >= len(runs) / 2:
        return None
    if all(len(run) < 3 and DAMAGED not in run.decode("cp1252", "replace") for run in runs):
        return "cp1252"
    import charset_normalizer

    matches = charset_normalizer.from_bytes(sample)
    if (best := matches.best()) is None:
        return None
    # A few accents among digits fit many code pages equally well; the Western one is then the likeliest.
    western = any("cp1252" in match.could_be_from_charset and match.chaos <= best.chaos for match in matches)
    return "cp1252" if western else best.encoding
