"""The lines of a DXF or GeoJSON file, by layer, in the file's own coordinates."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sim.utilities.arrays import Array
from sim.utilities.errors import MAX_SEGMENTS, InputError, check_limit
from sim.utilities.files import PathLike
from sim.utilities.sources import Source, read_text

# The codes of DXF's $INSUNITS.
_DXF_UNITS = {1: "in", 2: "ft", 4: "mm", 5: "cm", 6: "m", 10: "yd", 14: "dm"}
_CURVES = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE"}
# What a block draws on this layer goes on the layer that the block is inserted on.
_INHERITING = "0"
# A curve becomes straight pieces that stray from it by at most this share of its size.
_FLATNESS = 0.002
_DEEPEST_BLOCK = 32
# How deep in a geometry's `coordinates` its lines are.
_LINE_DEPTHS = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


class Drawing(NamedTuple):
    """Each layer's lines, as arrays of points, and the unit that the file states. A layer may have none."""

    layers: dict[str, list[Array]]
    unit: str | None = None


def read_drawing(path: PathLike, layer_property: str) -> Drawing:
    source = Source(path)
    if source.head.startswith(b"AC10"):
        raise InputError("this is a DWG drawing; save it as DXF")
    if b"SECTION" in source.head or b"Binary DXF" in source.head or os.fspath(path).lower().endswith(".dxf"):
        return _dxf(path)
    try:
        return _geojson(json.loads(read_text(source)), layer_property)
    except json.JSONDecodeError as error:
        raise InputError(f"this is neither DXF nor GeoJSON ({error})") from None
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError):
        raise InputError("this JSON is not GeoJSON: it needs features, each with a geometry and properties") from None


def _dxf(path: PathLike) -> Drawing:
    import ezdxf
    from ezdxf.filemanagement import readfile

    try:
        document = readfile(os.fspath(path))
        layers: dict[str, list[Array]] = {layer.dxf.name: [] for layer in document.layers}
        for count, (layer, entity) in enumerate(_entities(document.modelspace(), _INHERITING, 0)):
            check_limit(count, MAX_SEGMENTS, "things in a drawing", "export only the walls")
            layers.setdefault(layer, []).extend(_flattened(entity))
    except InputError:
        raise
    except (OSError, ValueError, IndexError, StopIteration, ezdxf.DXFError) as error:  # type: ignore[attr-defined]
        raise InputError(
            f"this DXF file cannot be read ({str(error) or 'it ends too soon'}); export it again"
        ) from None
    return Drawing(layers, _DXF_UNITS.get(document.header.get("$INSUNITS", 0)))


def _entities(entities: Iterable[Any], above: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each with its layer, and after a block all that it draws."""
    check_limit(depth, _DEEPEST_BLOCK, "blocks within blocks", "explode the blocks")
    for entity in entities:
        own = entity.dxf.layer if entity.dxf.is_supported("layer") else _INHERITING
        layer = above if own == _INHERITING else own
        yield layer, entity
        if entity.dxftype() == "MLINE":
            yield from _entities(entity.virtual_entities(), layer, depth + 1)
        elif entity.dxftype() == "INSERT":
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield layer, copy
                yield from _entities(copy.virtual_entities(), layer, depth + 1)


def _flattened(entity: Any) -> list[Array]:
    """Text, hatching, dimensions and meshes are no walls."""
    from ezdxf.path.converter import make_path

    is_mesh = entity.dxftype() == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
    if entity.dxftype() not in _CURVES or is_mesh or not len(path := make_path(entity)):
        return []
    size = max(math.dist(path.start.xyz, vertex.xyz) for vertex in path.control_vertices())
    points = np.array([vertex.xyz[:2] for vertex in path.flattening(_FLATNESS * size)]) if size else np.zeros((0, 2))
    if path.is_closed and size:
        points[-1] = points[0]
    return [points]


def _geojson(content: Any, layer_property: str) -> Drawing:
    """A feature without the property is on the layer that its collection names, or else on the layer ''."""
    features = content["features"] if content["type"] == "FeatureCollection" else [content]
    layers: dict[str, list[Array]] = {}
    for number, feature in enumerate(features):
        properties = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
        layer = properties.get(layer_property.lower(), content.get("name", ""))
        lines = _lines(feature["geometry"] if feature["type"] == "Feature" else feature)
        try:
            points = [np.array([point[:2] for point in line], dtype=float).reshape(len(line), 2) for line in lines]
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"feature {number} has coordinates that are not pairs of numbers") from None
        layers.setdefault(str(layer), []).extend(points)
    return Drawing(layers)


def _lines(geometry: Mapping[str, Any] | None) -> list[Any]:
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [line for part in geometry["geometries"] for line in _lines(part)]
    if geometry["type"] not in _LINE_DEPTHS:
        return []
    lines = [geometry["coordinates"]]
    for _ in range(_LINE_DEPTHS[geometry["type"]]):
        lines = [part for whole in lines for part in whole]
    return lines
