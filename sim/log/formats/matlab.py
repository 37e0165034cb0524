"""A table as a MATLAB file, with a vector for each of its columns. docs/guides/export.md describes the variables."""

import re
import struct
import sys
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.log.formats.isolated import UnreadableError, opened
from sim.log.text import cells
from sim.log.text.table import nulls
from sim.utilities import decimals
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.utilities.sources import Source

_ABOUT = (
    "Written by tickloc. Each column is a vector; 'columns' lists their headings and variables. Text is numbered: "
    "node_names(node) gives the names, and 0 is empty. A time x is in seconds from 'origin', as a double; "
    "x_seconds + x_femtoseconds/1e15 is the time itself, exactly. Counters are 64-bit integers, and x_double is x less "
    "'ticks_origin'. x_missing marks the entries that have no value."
)
_OWN = ("about", "columns", "origin", "ticks_origin")
_SUFFIXES = ("", "_names", "_seconds", "_femtoseconds", "_double", "_missing")
# MATLAB's names have up to 63 characters, and a variable of this format under 2 GiB.
_NAME_LENGTH, _MOST_ROWS = 44, 2**28 - 2**10
# The types of element, and two classes of array, in MathWorks' "MAT-File Format".
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF16, _UTF32 = 1, 5, 6, 14, 15, 17, 18
_CELL, _CHARACTERS = 1, 4


def is_matlab(source: Source) -> bool:
    head = source.head
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def write_matlab(file: BinaryIO, table: pa.Table) -> None:
    from scipy.io import savemat

    if len(table) > _MOST_ROWS:
        raise InputError(f"a MATLAB file holds {_MOST_ROWS:,} rows at most; write Parquet, which MATLAB reads too")
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    times = [decimals.split(own.drop_null())[0] for own in columns.values() if own.type == decimals.SECONDS]
    counters = [own.drop_null().to_numpy() for name, own in columns.items() if _is_counter(name, own)]
    origin, ticks_origin, names = _nearest_to_zero(times), _nearest_to_zero(counters), _variable_names(list(columns))
    variables: dict[str, Any] = {"about": _ABOUT, "columns": np.array(list(names.items()), dtype=object)}
    if times:
        variables["origin"] = float(origin)
    if counters:
        variables["ticks_origin"] = np.array(ticks_origin, np.int64 if ticks_origin < 2**63 else np.uint64)
    for heading, column in columns.items():
        parts = _times(column, origin) if column.type == decimals.SECONDS else _others(column)
        if _is_counter(heading, column):
            parts["_double"] = np.where(nulls(column), np.nan, (parts[""].astype(object) - ticks_origin).astype(float))
        variables.update((names[heading] + suffix, values.reshape(-1, 1)) for suffix, values in parts.items())
    texts = {name: own for name, own in variables.items() if isinstance(own, np.ndarray) and own.dtype == object}
    savemat(file, {name: own for name, own in variables.items() if name not in texts}, do_compression=True)
    for name, own in texts.items():
        packed = zlib.compress(_cell_array(name, own))
        file.write(struct.pack("=II", _COMPRESSED, len(packed)) + packed)


def _cell_array(name: str, texts: Array) -> bytes:
    """SciPy writes text as UTF-8 but gives its size in characters, and Octave then cuts what is not ASCII."""
    return _matrix(_CELL, texts.shape, name, b"".join(map(_characters, texts.ravel("F"))))


def _characters(text: str) -> bytes:
    """Each character must be one unit of its encoding, or the readers disagree on the size."""
    kind, encoding = (_UTF16, "utf-16") if max(text, default="") <= "\uffff" else (_UTF32, "utf-32")
    content = text.encode(f"{encoding}-{sys.byteorder[0]}e", errors="replace")
    return _matrix(_CHARACTERS, (1 if text else 0, len(text)), "", _element(kind, content))


def _matrix(kind: int, shape: tuple[int, ...], name: str, content: bytes) -> bytes:
    flags, size = _element(_UINT32, struct.pack("=II", kind, 0)), _element(_INT32, struct.pack("=2i", *shape))
    return _element(_MATRIX, flags + size + _element(_INT8, name.encode()) + content)


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def _is_counter(heading: str, column: pa.Array) -> bool:
    return heading.endswith("ticks") and bool(pa.types.is_integer(column.type))


def _nearest_to_zero(columns: list[Array]) -> int:
    """Within the range of all their values, so that a log which starts near zero keeps its own numbers."""
    ends = [int(end) for column in columns if len(column) for end in (column.min(), column.max())] or [0]
    return min(max(0, min(ends)), max(ends))


def _variable_names(headings: list[str]) -> dict[str, str]:
    taken, names = set(_OWN), {}
    for number, heading in enumerate(headings, 1):
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z\d]", "_", heading, flags=re.ASCII))[:_NAME_LENGTH]
        while any(name + suffix in taken for suffix in _SUFFIXES):
            name += f"_{number}"
        taken.update(name + suffix for suffix in _SUFFIXES)
        names[heading] = name
    return names


def _times(column: pa.Array, origin: int) -> dict[str, Array]:
    whole, part = decimals.split(column)
    rough = np.where(nulls(column), np.nan, (whole - origin) + part / decimals.FEMTO)
    return {"": rough, "_seconds": whole, "_femtoseconds": part, **_gaps(column)}


def _others(column: pa.Array) -> dict[str, Array]:
    if pa.types.is_floating(column.type):
        return {"": np.asarray(column.to_numpy(zero_copy_only=False), dtype=float)}
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        filled = column.fill_null(pa.scalar(0).cast(column.type))
        return {"": filled.to_numpy(zero_copy_only=False), **_gaps(column)}
    coded = cells.each_label(column, str).dictionary_encode()
    labels = np.array(coded.dictionary.to_pylist(), dtype=object)
    return {"": coded.indices.fill_null(-1).to_numpy() + np.int32(1), "_names": labels}


def _gaps(column: pa.Array) -> dict[str, Array]:
    return {"_missing": nulls(column)} if column.null_count else {}


def read_matlab(source: Source) -> pa.Table:
    """One that tickloc wrote, or any whose longest vectors are the columns, by themselves or in one struct."""
    if source.head.startswith(b"MATLAB 7.3"):
        raise InputError("this MATLAB file is in version 7.3; save it again with the option -v7")
    try:
        variables = opened("matlab", source.read())
        if "columns" in variables and "about" in variables:
            names = {_string(heading): _string(name) for heading, name in variables["columns"]}
            return pa.table({heading: _restored(variables, name) for heading, name in names.items()})
        return _vectors(variables)
    except InputError:
        raise
    except (UnreadableError, LookupError, TypeError, ValueError, AttributeError, pa.ArrowException) as error:
        raise InputError(f"the MATLAB file is damaged or incomplete ({error})") from None


def _string(cell: Any) -> str:
    return "".join(map(str, np.ravel(cell).tolist()))


def _restored(variables: Mapping[str, Any], name: str) -> pa.Array:
    parts = {suffix: variables[name + suffix].ravel() for suffix in _SUFFIXES if name + suffix in variables}
    values, missing = parts[""], parts["_missing"] != 0 if "_missing" in parts else None
    if "_names" in parts:
        codes = values.astype(np.int64) - 1
        return pc.take(pa.array(map(_string, parts["_names"]), pa.string()), pa.array(codes, mask=codes < 0))
    if "_seconds" not in parts and "_femtoseconds" not in parts:
        return pa.array(values, mask=missing, from_pandas=True)
    missing = np.isnan(values) if missing is None else missing
    if not len(values) == len(missing) == len(parts["_seconds"]) == len(parts["_femtoseconds"]):
        raise ValueError(f"the variables of {name} differ in length")
    whole, part = (parts[suffix].astype(np.int64) for suffix in ("_seconds", "_femtoseconds"))
    return decimals.from_words(decimals.words(whole, part), ~missing)


def _vectors(variables: Mapping[str, Any]) -> pa.Table:
    structs = [own for own in variables.values() if isinstance(own, np.ndarray) and own.dtype.names and own.size == 1]
    if len(structs) == 1:
        variables = {**variables, **{name: structs[0][name].item() for name in structs[0].dtype.names or ()}}
    vectors = {
        name: own.ravel()
        for name, own in variables.items()
        if isinstance(own, np.ndarray) and own.dtype.kind in "iufUO" and own.size == max(own.shape, default=0)
    }
    if not vectors:
        raise InputError("the MATLAB file has no vectors; save each column as a variable, or use writetable")
    length = max(map(len, vectors.values()))
    return pa.table({name: _vector(own) for name, own in vectors.items() if len(own) == length})


def _vector(values: Array) -> pa.Array:
    if values.dtype.kind in "UO":
        return pa.array([_string(cell).rstrip() or None for cell in values], pa.string())
    is_whole = values.dtype.kind == "f" and bool((np.abs(values) < 2**53).all() and (values == np.rint(values)).all())
    return pa.array(values.astype(np.int64) if is_whole else values, from_pandas=True)
