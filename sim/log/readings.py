"""The rows of a log that are not stamps: ranges, differences, angles, heights, odometry and a user's own kinds."""

import math

import numpy as np
import pandas as pd

from sim.log.schema import NAME_COLUMNS, as_names
from sim.log.site import ANGLE_UNITS, UNITS, Site
from sim.utilities.arrays import Array
from sim.utilities.display import counted
from sim.utilities.errors import MAX_NODES, InputError, check_limit, listing

RANGE, DIFFERENCE, AZIMUTH, HEIGHT, FORWARD, TURN = "range", "difference", "azimuth", "height", "forward", "turn"
# This is a column beside the stamps of receptions, and not a kind of row.
RATE_OFFSET = "rate_offset"
REQUIRED = ("host_time", "kind", "node", "value")
COLUMNS = ("host_time", "kind", "node", "peer", "value", "sigma", "other")
NAMES = ("kind", "node", "peer", "other")
# Where a log has these, they are the coordinates of an anchor that its site leaves out.
PEER_AXES = ("peer_x", "peer_y", "peer_z")
_ONLY_OF_READINGS = ("peer", "value", "sigma", "other")
# Noise may take a short range below 0, and then there are other values within so many metres of it.
_NEAR = 0.5
# A value that is not a whole number must recur so often to be taken for a code.
_RECURRING = 3
# An angle may be this far beyond a full turn, by its noise. Nothing with an odometer turns faster than this (rad/s).
_MOST_ANGLE, _FASTEST_TURN = 2 * math.pi + 1, 2 * math.pi


def apart(log: pd.DataFrame) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """A log's stamps, and its readings, which are the rows with a `value` and no stamp."""
    stamp_columns = [name for name in ("event", "sender", "time", "ticks") if name in log]
    if "value" not in log or "kind" not in log:
        return log, None
    is_reading = (log[stamp_columns].isna().all(axis=1) & log["kind"].notna()).to_numpy()
    if not stamp_columns or (len(log) and is_reading.all()):
        return None, log
    if not is_reading.any():
        return log, None
    stamps, readings = (log[rows].reset_index(drop=True) for rows in (~is_reading, is_reading))
    stamps = stamps.drop(columns=[name for name in _ONLY_OF_READINGS if name in log and stamps[name].isna().all()])
    if "message" in stamps and pd.api.types.is_numeric_dtype(stamps["message"]) and stamps["message"].notna().all():
        stamps["message"] = stamps["message"].astype(np.int64)
    return stamps, readings[[name for name in readings if name in COLUMNS or readings[name].notna().any()]]


def stamps_of(log: pd.DataFrame) -> pd.DataFrame:
    if (stamps := apart(log)[0]) is None:
        raise InputError("this needs stamps, and the log has only readings such as ranges; use estimate or track")
    return stamps


def together(stamps: pd.DataFrame | None, readings: list[pd.DataFrame]) -> pd.DataFrame:
    """The inverse of `apart`. The readings come last."""
    if stamps is not None and not readings:
        return stamps
    parts = [] if stamps is None else [stamps.astype(dict.fromkeys(stamps.select_dtypes(np.int64), "Int64"))]
    log = pd.concat([*parts, *readings], ignore_index=True)
    for name in {*NAME_COLUMNS, *NAMES} & {*log.columns}:
        log[name] = as_names(log[name])
    return log


def with_printed_anchors(site: Site, readings: pd.DataFrame | None) -> Site:
    if readings is None or not set(PEER_AXES) <= set(readings.columns):
        return site
    printed = readings.groupby("peer", observed=True)[list(PEER_AXES[: site.space or 3])].median().dropna()
    return site.changed(anchors={**dict(zip(printed.index, printed.to_numpy().tolist(), strict=True)), **site.anchors})


def checked(readings: pd.DataFrame, site: Site) -> tuple[pd.DataFrame, list[str]]:
    """In order of time and in SI units, with every one of the `COLUMNS`; and notes on what was left out."""
    if missing := [repr(name) for name in REQUIRED if name not in readings]:
        raise InputError(f"the log's readings have no column {listing(missing)}; it has {listing(readings.columns)}")
    rows = readings.reset_index(drop=True).reindex(columns=list(dict.fromkeys((*COLUMNS, *readings.columns))))
    for name in ("host_time", "value", "sigma"):
        try:
            rows[name] = rows[name].astype(float)
        except (TypeError, ValueError):
            raise InputError(f"the column {name!r} must hold numbers") from None
    rows["kind"] = pd.Series(as_names(rows["kind"])).map(lambda kind: kind.strip().lower(), na_action="ignore")
    for name in NAMES:
        rows[name] = as_names(rows[name])
    check_limit(len(rows["node"].cat.categories), MAX_NODES, "nodes", "check that the 'node' column holds names")
    _refuse(rows, rows[["kind", "node"]].isna().any(axis=1), "has no kind or no node; fill it in")
    _refuse(rows, ~np.isfinite(rows["host_time"]), "has no host_time; fill it in")
    _refuse(rows, (rows["sigma"] <= 0) | np.isinf(rows["sigma"]), "has a sigma that is not above 0; leave it empty")
    _refuse(rows, (rows["kind"] == DIFFERENCE) & rows["other"].isna(), "names no node in a column 'other'; add that")
    node, peer, other = (rows[name].astype(object) for name in ("node", "peer", "other"))
    _refuse(rows, (node == peer) | (node == other) | (peer == other), "names the same node twice; mend it")
    lacking = int((~np.isfinite(rows["value"])).sum())
    for kind, stated in site.readings.items():
        of_kind = rows["kind"] == kind
        rows.loc[of_kind & rows["value"].isin(stated.no_answer), "value"] = math.nan
        rows.loc[of_kind, ["value", "sigma"]] *= UNITS.get(stated.unit or "", 1.0)
    rows = rows[np.isfinite(rows["value"])].drop_duplicates(list(COLUMNS))
    rows = rows.sort_values("host_time", kind="stable", ignore_index=True)
    _check_ranges(rows["value"][rows["kind"] == RANGE].to_numpy())
    _check_angles(rows, site)
    return rows, [f"left out, with no value: {counted(lacking, 'reading')}"] * bool(lacking)


def _refuse(rows: pd.DataFrame, bad: pd.Series, problem: str) -> None:
    if bad.any():
        raise InputError(f"reading {np.argmax(bad.to_numpy()) + 1} of the log {problem}")


def _check_ranges(values: Array) -> None:
    for value, count in zip(*np.unique(values[values <= 0], return_counts=True), strict=True):
        near = np.count_nonzero(np.abs(values - value) < _NEAR) - count
        if (value.is_integer() or count >= _RECURRING) and count > near:
            raise InputError(
                f"{counted(int(count), 'range')} of {value + 0.0:g}: a range that is zero or negative usually stands "
                f"for 'no answer'; remove those rows, or set no_answer = [{value + 0.0:g}] under [readings.range]"
            )


def _check_angles(rows: pd.DataFrame, site: Site) -> None:
    for kind in (AZIMUTH, TURN):
        angles = rows[rows["kind"] == kind]
        if not len(angles) or (kind in site.readings and site.readings[kind].unit in ANGLE_UNITS):
            continue
        sizes, seen = angles["value"].abs(), None
        if sizes.max() > _MOST_ANGLE:
            seen = f"reach {sizes.max():.4g}"
        elif kind == TURN:
            waits = angles.groupby("node", observed=True)["host_time"].diff()
            if (rate := sizes.quantile(0.95) / (waits.median() or math.inf)) > _FASTEST_TURN:
                seen = f"come to {rate:.3g} a second"
        if seen:
            raise InputError(
                f"the readings of kind {kind} {seen}, which looks like degrees; give radians, or set "
                f'unit = "deg" under [readings.{kind}]'
            )
