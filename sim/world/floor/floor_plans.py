"""Walls from a drawing, whose layers say what they are made of."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sim.utilities.arrays import Array
from sim.utilities.errors import InputError, choices, listing, warn
from sim.utilities.files import PathLike, naming
from sim.utilities.settings import Name, Number, Settings, lower
from sim.world.floor.drawings import Drawing, read_drawing
from sim.world.floor.segments import TOUCHING
from sim.world.floor.walls import Construction, Wall

_METRES = {"mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "in": 0.0254, "ft": 0.3048, "yd": 0.9144}
_SPELLINGS = {"inch": "in", "inches": "in", "foot": "ft", "feet": "ft", "deg": "degrees"} | {
    f"{prefix}{metre}{plural}": unit
    for prefix, unit in (("milli", "mm"), ("centi", "cm"), ("", "m"))
    for metre in ("metre", "meter")
    for plural in ("", "s")
}
_DEGREES, _OTHER_LAYERS = "degrees", "*"
# A floor plan spans between so many metres, and lies within the greater of them of the origin.
_SMALLEST, _LARGEST = 1.0, 2000.0


def _as_unit(value: object) -> object:
    return _SPELLINGS.get(str(lower(value)), lower(value))


class FloorPlan(Settings):
    """The arguments of `read_walls`, as a scenario's `[floor_plan]`."""

    file: Annotated[str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, Path) else path)]
    layers: Annotated[dict[Name, Construction], Field(min_length=1)]
    unit: Annotated[Literal["mm", "cm", "dm", "m", "in", "ft", "yd", "degrees"] | None, BeforeValidator(_as_unit)] = (
        None
    )
    origin: tuple[Number, Number] | None = None
    layer_property: Name = "layer"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.unit == _DEGREES and not (self.origin and abs(self.origin[1]) <= 90):
            raise ValueError("a plan in degrees needs its origin, the [longitude, latitude] that becomes (0, 0)")
        return self


def read_walls(
    path: PathLike,
    layers: Mapping[str, Mapping[str, Any]],
    unit: str | None = None,
    origin: Sequence[float] | None = None,
    layer_property: str = "layer",
) -> list[Wall]:
    """The walls of a floor plan, in metres.

    Args:
        path: A DXF or GeoJSON file.
        layers: For each layer that has walls, the keys of a `Wall`, such as `{"material": "brick", "thickness": 0.1}`.
            `"*"` stands for all the others.
        unit: `mm`, `cm`, `dm`, `m`, `in`, `ft`, `yd`, or `degrees` of longitude and latitude. By default the one that a
            DXF file states, and metres in GeoJSON.
        origin: The file's point that becomes (0, 0).
        layer_property: The property of a GeoJSON feature that names its layer.
    """
    keys: dict[str, Any] = {"layers": layers, "unit": unit, "origin": origin, "layer_property": layer_property}
    return walls_of(FloorPlan(file=os.fspath(path), **keys), path)


def walls_of(plan: FloorPlan, path: PathLike) -> list[Wall]:
    with naming(path):
        drawing = read_drawing(path, plan.layer_property)
        lines = {name: _lines_of(name, plan, drawing) for name in plan.layers}
        points = np.concatenate([line for own in lines.values() for line in own])
        if not np.isfinite(points).all():
            raise InputError("some of its coordinates are not finite numbers")
        unit = plan.unit or drawing.unit or "m"
        _check_size(points, unit, plan, drawing)
        if unit != (drawing.unit or unit):
            warn([f"{path} says that its unit is {drawing.unit}, and was read in {unit}"])
        walls = []
        for name, construction in plan.layers.items():
            merged = _merged([_in_metres(line, unit, plan.origin) for line in lines[name]], construction.solid)
            if not merged:
                raise InputError(f"the layer {name!r} has no closed outline, and so nothing solid")
            walls += [Wall(points=line.tolist(), **construction.stated()) for line in merged]
        return walls


def _lines_of(name: str, plan: FloorPlan, drawing: Drawing) -> list[Array]:
    """CAD programs take no notice of a layer's letter case."""
    drawn = {layer: [line for line in lines if _has_length(line)] for layer, lines in drawing.layers.items()}
    mapped = {own.casefold() for own in plan.layers}
    if name == _OTHER_LAYERS:
        matches = [layer for layer in drawn if layer.casefold() not in mapped]
    else:
        matches = [layer for layer in drawn if layer.casefold() == name.casefold()]
    if lines := [line for layer in matches for line in drawn[layer]]:
        return lines
    filled = [layer for layer in drawn if drawn[layer]]
    if not filled:
        raise InputError(f"the layer {name!r} is empty, and so are all others: the drawing has no lines")
    if filled == [""]:
        raise InputError(
            f"there is no layer {name!r}, since no feature has the property {plan.layer_property!r}; name the one "
            f'that tells them apart in layer_property, or take all as the layer "{_OTHER_LAYERS}"'
        )
    if matches or name == _OTHER_LAYERS:
        raise InputError(f"the layer {name!r} is empty: it has no lines. Those with lines are {listing(filled, 20)}")
    raise InputError(f"there is no layer {name!r}; {choices(name, filled)}")


def _has_length(line: Array) -> bool:
    return len(line) > 1 and bool((line != line[0]).any())


def _in_metres(points: Array, unit: str, origin: tuple[float, float] | None) -> Array:
    if unit != _DEGREES:
        return np.asarray((points - (origin or 0.0)) * _METRES[unit])
    from pymap3d import geodetic2enu

    longitude, latitude = origin or (0.0, 0.0)
    return np.column_stack(geodetic2enu(points[:, 1], points[:, 0], 0.0, latitude, longitude, 0.0)[:2])


def _check_size(points: Array, unit: str, plan: FloorPlan, drawing: Drawing) -> None:
    """A building has a size that only some units give it."""
    size, are_angles = np.ptp(points, axis=0).max(), (np.abs(points) <= (360, 90)).all()
    if unit == _DEGREES and not are_angles:
        raise InputError("its coordinates are not [longitude, latitude] in degrees; state another unit")
    metres = _in_metres(points, unit, plan.origin)
    if not _SMALLEST <= (span := np.ptp(metres, axis=0).max()) <= _LARGEST:
        fitting = [name for name, factor in _METRES.items() if _SMALLEST <= size * factor <= _LARGEST]
        likely = listing(fitting) or ("degrees, with an origin" if are_angles else "")
        whose = "that you state" if plan.unit else "that the file states" if drawing.unit else "assumed"
        mend = f"set unit to the right one ({likely} would fit)" if likely else "take away what lies far outside it"
        raise InputError(
            f"in {unit}, the unit {whose}, the plan is {span:,.{0 if span > _LARGEST else 4}f} m across, which no "
            f"building is; {mend}"
        )
    if plan.origin and (away := np.abs(metres).max(axis=1).min()) > _LARGEST:
        order = "[longitude, latitude]" if unit == _DEGREES else f"[x, y] in {unit}"
        raise InputError(f"the origin is {away:,.0f} m from the nearest wall; give it as {order}")


def _merged(lines: list[Array], solid: bool) -> list[Array]:
    """A line that is drawn twice, as between two rooms, is one wall. Solids are what the lines enclose."""
    import shapely

    pieces = shapely.union_all([shapely.LineString(line) for line in lines], grid_size=TOUCHING)
    if solid:
        enclosed = shapely.union_all(shapely.get_parts(shapely.polygonize([pieces])))
        merged = shapely.get_exterior_ring(shapely.get_parts(enclosed))
    else:
        merged = shapely.get_parts(shapely.line_merge(pieces))
    return [shapely.get_coordinates(line) for line in merged]
