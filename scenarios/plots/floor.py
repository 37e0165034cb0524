"""Pictures of the floor, seen from above."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch
from matplotlib.patheffects import withStroke

from estimators.model.assumptions import Assumptions
from estimators.numerics.points import aligned
from estimators.result import Estimate, Places, solution_of
from estimators.tools.design import plans
from scenarios.plots.style import COLOURS, FAINT, INK, SMALL, colour_bar, font, legend, plain, prepared, series
from scenarios.prose.wording import scale
from sim.log.site import Site
from sim.recording.truth import Truth
from sim.utilities.arrays import Array
from sim.utilities.errors import InputError
from sim.world.floor.walls import StatedWalls, Walls, as_walls
from sim.world.propagation import propagation_of

# The radius, in standard deviations, that holds 95 % in two dimensions.
_RADIUS = 2.448
_MOST_NAMES = 24
_GRID = 81
_WALL = "#666666"
# So many of a track's fixes are drawn with their ellipses, and a true path through so many points.
_ELLIPSES, _PATH_POINTS = 25, 300


def draw_floor(ax: Axes, anchors: Places, stated_walls: StatedWalls = (), named: bool = True) -> dict[str, Any]:
    """The axes, the walls and the anchors. Returns their entries in a legend."""
    ax.set(xlabel="x (m)", ylabel="y (m)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.1)
    entries = _draw_walls(ax, as_walls(stated_walls))
    if not anchors:
        return entries
    points = np.array(list(anchors.values()))
    for name, point in anchors.items() if named and len(points) <= _MOST_NAMES else ():
        _name(ax, name, point)
    return {"anchor": ax.plot(*points.T[:2], "^", color=INK, mec="white", mew=0.5, ms=8, zorder=3)[0]} | entries


def _draw_site(ax: Axes, site: Site, truth: Truth | None, named: bool = True) -> dict[str, Any]:
    """An anchor that moves is drawn where its path begins. On the Earth, the axes point east and north."""
    assumed = Assumptions(site)
    entries = draw_floor(ax, assumed.anchors, truth.walls if truth else (), named)
    for path in assumed.paths.values():
        entries["anchor's path"] = ax.plot(*np.array(path.position).T[:2], color=INK, lw=0.7, ls=":")[0]
    if assumed.earth:
        ax.set(xlabel="east of the anchors' middle (m)", ylabel="north (m)")
    return entries


def _draw_walls(ax: Axes, drawn: Walls) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    if lines := [wall.points for wall in drawn if not wall.solid]:
        entries["wall"] = ax.add_collection(LineCollection(lines, colors=_WALL, lw=1.6, zorder=2))
    if solids := [wall.points for wall in drawn if wall.solid]:
        ax.add_collection(PolyCollection(solids, facecolors=FAINT, edgecolors=_WALL, lw=0.8, zorder=2))
        entries["solid"] = Patch(facecolor=FAINT, edgecolor=_WALL, lw=0.8)
    ax.autoscale_view()
    return entries


def walls(walls: StatedWalls, ax: Axes | None = None) -> Axes:
    """A floor plan. Given the axes of another picture, it adds the walls to that.

    Args:
        walls: Such as `read_walls` gives.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    if ax is None or not ax.has_data():
        draw_floor(ax := prepared(ax, "The walls"), {}, walls)
    else:
        _draw_walls(ax, as_walls(walls))
    return ax


def _name(ax: Axes, name: str, point: Any) -> None:
    halo = [withStroke(linewidth=2, foreground="white")]
    ax.annotate(
        plain(name, 24),
        tuple(point[:2]),
        (6, 5),
        textcoords="offset points",
        size=font(ax, SMALL),
        path_effects=halo,
        zorder=5,
    )


def _ellipse(ax: Axes, centre: Array, covariance: Array, colour: str) -> Patch:
    """Returns its entry in a legend."""
    values, vectors = np.linalg.eigh(covariance[:2, :2])
    width, height = 2 * _RADIUS * np.sqrt(values.clip(0))
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    ax.add_patch(Ellipse(tuple(centre[:2]), width, height, angle=angle, color=colour, alpha=0.25, lw=0))
    return Patch(color=colour, alpha=0.25, lw=0)


def layout(
    estimate: Estimate, site: Site, truth: Truth | None = None, magnify: float | None = None, ax: Axes | None = None
) -> Axes:
    """Anchors, and estimates with their 95 % ellipses.

    Args:
        estimate: An `Estimate`.
        site: A `Site`.
        truth: A run's `Truth`, to show the true positions.
        magnify: Errors too small to see are drawn so many times their size, about the truth. The title states the
            factor.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    solution = solution_of(estimate)
    unknown = np.array([name not in site.anchors for name in solution.names])
    found, covariances = solution.positions, solution.covariances
    real = found if truth is None else np.array([truth.position(name, truth.end / 2)[0] for name in solution.names])
    placed = unknown & ~np.isnan(found[:, 0])
    if estimate.relative and truth is not None:
        real = aligned(real, real[placed], found[placed])
    sizes = np.sqrt(np.abs(covariances[placed, :2, :2].trace(axis1=1, axis2=2)))
    if magnify is None:
        extent = np.nanmax(real[:, :2]) - np.nanmin(real[:, :2]) if np.isfinite(real).any() else 0
        typical = np.nanmedian(sizes) if np.isfinite(sizes).any() else 0
        wanted = extent / max(18, 9 * np.sqrt(len(sizes))) / typical if typical else 1
        power = 10 ** np.floor(np.log10(max(wanted, 1)))
        magnify = float(power * max(step for step in (1, 2, 5) if step * power <= max(wanted, 1)))
    ax = prepared(ax, "Estimates and 95 % ellipses" + (f", errors drawn {magnify:,.0f} × larger" * (magnify != 1)))
    named = len(solution.names) <= _MOST_NAMES
    entries = _draw_site(ax, site, truth, named)
    ax.add_collection(LineCollection(list(real[solution.pairs][:5000, :, :2]), colors=FAINT, lw=0.5, zorder=1))
    factors = np.full(len(found), magnify)
    # An error that is visible as it is would leave the picture.
    factors[np.linalg.norm(found - real, axis=1) * magnify > np.ptp(np.nan_to_num(real))] = 1
    shown = real + (found - real) * factors[:, None]
    if truth is not None:
        entries["truth"] = ax.plot(*real[unknown].T[:2], "+", color=INK, ms=8 if named else 4, zorder=3)[0]
    entries["estimate"] = ax.plot(*shown[placed].T[:2], "o", color=COLOURS[0], ms=4 if named else 2, zorder=4)[0]
    for node in np.flatnonzero(placed & np.isfinite(covariances).all(axis=(1, 2))):
        entries["95 % ellipse"] = _ellipse(ax, shown[node], covariances[node] * factors[node] ** 2, COLOURS[0])
    if others := [place for places in solution.alternatives.values() for place in places]:
        entries["also fits"] = ax.plot(*np.array(others).T[:2], "o", color=COLOURS[1], mfc="none", ms=6)[0]
    if truth is not None and (unknown & ~placed).any():
        entries["undetermined"] = ax.plot(*real[unknown & ~placed].T[:2], "s", color=COLOURS[1], mfc="none")[0]
    for node in np.flatnonzero(unknown & ~np.isnan(real[:, 0])) if named else ():
        _name(ax, solution.names[node], real[node])
    legend(ax, entries)
    return ax


def track(fixes: pd.DataFrame, site: Site, truth: Truth | None = None, ax: Axes | None = None) -> Axes:
    """Tracks on the floor.

    Args:
        fixes: What `track` returns.
        site: A `Site`.
        truth: A run's `Truth`, to show the true paths.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    ax = prepared(ax, "The track over the true path" if truth else "The track")
    entries = _draw_site(ax, site, truth)
    for points in _true_points(fixes, truth, relative=not site.anchors) if truth else ():
        entries["truth"] = ax.plot(*points.T[:2], color="#bbbbbb", lw=5)[0]
    for index, (name, rows) in enumerate(fixes.groupby("node", sort=False)):
        line = ax.plot(rows["x"], rows["y"], **series(index), lw=1.1, marker="o", ms=4, markevery=[0])[0]
        if index < len(COLOURS):
            entries[f"{name}, from the dot"] = line
        some = rows.iloc[len(rows) // _ELLIPSES :: len(rows) // _ELLIPSES + 1]
        for fix in some.itertuples() if "xy_covariance" in rows else ():
            covariance = np.array([[fix.x_sigma**2, fix.xy_covariance], [fix.xy_covariance, fix.y_sigma**2]])
            _ellipse(ax, np.array([fix.x, fix.y]), covariance, COLOURS[index % 8])
    entries["95 % ellipse"] = Patch(color=COLOURS[0], alpha=0.25, lw=0)
    legend(ax, entries)
    return ax


def _true_points(fixes: pd.DataFrame, truth: Truth, relative: bool) -> list[Array]:
    """Each node's path. A swarm with no anchors has axes of its own, onto which the truth is brought."""
    some = [rows.iloc[:: len(rows) // _PATH_POINTS + 1] for _, rows in fixes.groupby("node")]
    times = [truth.true_time(rows["time"]) if truth.fates["received"] else rows["time"] for rows in some]
    paths = [truth.position(rows["node"].iloc[0], when)[:, :2] for rows, when in zip(some, times, strict=True)]
    found = np.vstack([rows[["x", "y"]] for rows in some]) if relative else None
    return paths if found is None else [aligned(path, np.vstack(paths), found) for path in paths]


def bound_map(
    schedule: Any,
    site: Site,
    positions: Places,
    graph: Any = None,
    node: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The position bound wherever a node might stand, at its own height; blank where too few anchors are in reach.

    Args:
        schedule: A `Schedule`.
        site: A `Site`.
        positions: The coordinates (m) of each unknown node, by name.
        graph: Who hears whom, with each edge's settings; by default everyone hears everyone.
        node: By default the first unknown one.
        ax: The matplotlib axes to draw on; by default new ones.
    """
    if not site.anchors or not positions:
        raise InputError("a map of the bound needs anchors, and a node that is not one")
    node = next(iter(positions)) if node is None else node
    places = np.array([*site.anchors.values(), *positions.values()], dtype=float)
    margin = 0.15 * np.ptp(places[:, :2], axis=0).max()
    x, y = np.meshgrid(*(np.linspace(axis.min() - margin, axis.max() + margin, _GRID) for axis in places.T[:2]))
    points: Array = np.broadcast_to(
        np.asarray(positions.get(node, places[-1]), float), (*x.shape, len(places.T))
    ).copy()
    points[..., 0], points[..., 1] = x, y
    bounds = np.ma.masked_invalid(plans.bound_map(schedule, site, positions, node, points, graph))
    ax = prepared(ax, f"The position bound wherever {node} might stand")
    if bounds.count():
        low, high = np.quantile(bounds.compressed(), [0, 0.9])
        factor, unit = scale(high, "m")
        filled = ax.contourf(x, y, bounds.clip(low, high * 1.1) / factor, 10, cmap="YlGnBu", extend="max")
        colour_bar(ax, filled, f"least possible RMSE ({unit})")
    entries = draw_floor(ax, site.anchors, propagation_of(graph).walls)
    ax.set_aspect("equal", adjustable="box", anchor="C")
    ax.plot(*np.asarray(positions[node])[:2], "o", color=COLOURS[1], mec="white")
    legend(ax, entries | {f"{node} now": Line2D([], [], color=COLOURS[1], marker="o", ls="")})
    return ax
