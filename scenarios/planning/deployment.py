"""A layout of anchors, and all that a plan says of it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.methods import Problem, solve_all
from estimators.result import ML, Estimate
from scenarios.definition.catalogue import load_scenario
from scenarios.definition.layout import with_anchors
from scenarios.definition.scenario import Scenario, variants_of, with_keys
from scenarios.planning.figures import Figures
from scenarios.planning.placing import placed
from scenarios.planning.premises import Anchors, Premises
from sim import streams
from sim.run import links_of
from sim.utilities.arrays import Array
from sim.utilities.display import Shown, View, counted
from sim.utilities.errors import InputError, warn
from sim.utilities.files import PathLike
from sim.utilities.progress import counting, reporting_to
from sim.utilities.settings import merged

# The map is checked by one run at each of so many points. An error of twice its RMSE comes by chance less than once
# in twenty runs, and so three of them once in two hundred plans.
_CHECKS, _TOO_LARGE, _TOO_MANY = 8, 2.0, 3
# A mirror image is worth a warning if it takes the fix from this share of the area.
_NOTABLE_SHARE = 0.05


class Deployment(Shown):
    """What `plan_anchors` finds: where the anchors go, and the accuracy that they give over the plan's area.

    Attributes:
        anchors: Their coordinates (m), by name.
        fix: The share of the area in which a tag gets a position.
        coverage: The share in which that is as accurate as the plan asks.
        median: The median of the `map`'s bound (m) over the whole area; infinite if too much of it has no fix.
        p95: Its 95th percentile, likewise.
    """

    def __init__(self, scenario: Scenario, premises: Premises, anchors: Anchors) -> None:
        self.anchors, self._scenario, self._premises = dict(anchors), scenario, premises
        self._errors = premises.errors(anchors, premises.grid)
        self.fix, self.coverage, self.median, self.p95 = Figures.of(self._errors.rmse, premises.wanted.accuracy)

    def _view(self) -> View:
        heading = f"Deployment of {counted(len(self.anchors), 'anchor')}, with a fix in {self.fix:.1%} of the area"
        heading += f"\nthe bound is {self.median:.3g} m at the median, and {self.p95:.3g} m at the 95th percentile"
        columns = list("xyz"[: self._premises.space])
        return View(heading, pd.DataFrame.from_dict(self.anchors, "index", columns=columns), self._map_warnings())

    @cached_property
    def map(self) -> pd.DataFrame:
        """`x, y, anchors, bound` for each point of a grid: the anchors heard, and the RMSE, or NaN with no fix."""
        (x, y), errors = self._premises.grid.T[:2], self._errors
        return pd.DataFrame({"x": x, "y": y, "anchors": errors.anchors, "bound": _or_missing(errors.rmse)})

    def bound_at(self, points: ArrayLike) -> Array:
        """The map's figure at any points `[x, y]`, with the tag at the plan's height."""
        points = np.asarray(points, dtype=float)
        if points.shape[-1:] != (2,) or not np.isfinite(points).all():
            raise InputError("each of the points is [x, y] on the floor")
        errors = self._premises.errors(self.anchors, self._premises.lifted(points.reshape(-1, 2)))
        return _or_missing(errors.rmse).reshape(points.shape[:-1])

    @cached_property
    def _without_each(self) -> Array:
        names, premises = counting("losing each anchor", self.anchors), self._premises
        return np.array([premises.errors(self.anchors, premises.grid, without=name).rmse for name in names])

    @cached_property
    def outages(self) -> pd.DataFrame:
        """`fix, coverage, median, p95` with each `anchor` out of action, the worst loss first."""
        figures = [Figures.of(errors, self._premises.wanted.accuracy) for errors in self._without_each]
        table = pd.DataFrame(figures, index=pd.Index(list(self.anchors), name="anchor"))
        return table.sort_values(["coverage", "p95"], ascending=[True, False], kind="stable")

    @cached_property
    def worst_outage(self) -> pd.DataFrame:
        """`x, y, anchor, bound` for each point: the anchor whose loss costs most there, and what is left."""
        names = np.array(list(self.anchors), dtype=object)[self._without_each.argmax(axis=0)]
        return self.map[["x", "y"]].assign(anchor=names, bound=_or_missing(self._without_each.max(axis=0)))

    @cached_property
    def checks(self) -> pd.DataFrame:
        """`x, y, bound, error` at some points with a fix: the map's figure, and the error of `ml` in one true run."""
        premises, rows = self._premises, np.flatnonzero(np.isfinite(self._errors.rmse))
        rows = np.sort(streams.generator(premises.variant.setup.seed, "checks").permutation(rows)[:_CHECKS])
        points = counting("checking the map by runs", premises.grid[rows])
        errors = [self._error_in_run(point, trial) for trial, point in enumerate(points)]
        return self.map.loc[rows, ["x", "y", "bound"]].assign(error=errors).reset_index(drop=True)

    def _error_in_run(self, point: Array, trial: int) -> float:
        run = self._premises.run_at(self.anchors, point, trial)
        with suppress(InputError), reporting_to(lambda *_: None):
            found = solve_all([Problem(links_of(run), run.site)], [ML])[0][ML]
            own = found.nodes.get(self._premises.tag) if isinstance(found, Estimate) else None
            if own and own.position is not None:
                return float(np.linalg.norm(own.position - point))
        return np.nan

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario with these anchors, and a plan that only judges them."""
        premises, own = self._premises, variants_of(self._scenario)[0].setup
        keys = with_anchors(premises.variant.setup, self.anchors) if own.graph is None else {}
        keys = {key: value for key, value in keys.items() if value != getattr(own, key)}
        asked = {"anchors", "keep", "fewest"}
        keys["plan"] = {key: value for key, value in premises.wanted.stated().items() if key not in asked}
        return with_keys(self._scenario, keys)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """All that qualifies the map. This makes the runs of `checks`."""
        checks, notes = self.checks, self._map_warnings()
        if (off := int((~(checks["error"] <= _TOO_LARGE * checks["bound"])).sum())) >= min(_TOO_MANY, len(checks) or 1):
            notes.append(
                f"do not trust the map: at {off} of {len(checks)} points a simulated run gave no fix, or over twice "
                "the "
                "map's error. The site may leave out something that the runs have, such as antenna delays, wander or "
                "outliers; or the protocol's messages may depend on where the tag is"
            )
        return tuple(notes)

    def _map_warnings(self) -> list[str]:
        premises, wanted = self._premises, self._premises.wanted
        notes = list(premises.warnings)
        if (mirrored := self._errors.is_ambiguous.mean()) >= _NOTABLE_SHARE:
            mend = "hear more anchors there, not in one line"
            if premises.free_axes == 3:
                mend = "mount anchors at other heights, or give the tags' z or its limits under [site.unknown]"
            notes.append(f"in {mirrored:.0%} of the area there is no fix, since a mirror image fits as well; {mend}")
        if wanted.accuracy and self.coverage < wanted.coverage:
            notes.append(
                f"{counted(len(self.anchors), 'anchor')} give {wanted.accuracy:g} m in {self.coverage:.1%} of the "
                "area, "
                f"and not in the {wanted.coverage:.1%} that the plan asks for"
            )
        return notes


def _or_missing(errors: Array) -> Array:
    return np.where(np.isfinite(errors), errors, np.nan)


def premises_of(deployment: Deployment) -> Premises:
    return deployment._premises


def judged(scenario: Scenario) -> Deployment:
    """Its own anchors, whatever its plan asks for."""
    premises = Premises(variants_of(scenario)[0])
    return Deployment(scenario, premises, premises.anchors)


def plan_anchors(
    scenario: Scenario | PathLike,
    anchors: int | None = None,
    *,
    accuracy: float | None = None,
    keep: bool | Sequence[str] | None = None,
) -> Deployment:
    """Place anchors on a floor, or with no further arguments judge the scenario's own.

    Args:
        scenario: Its `[plan]` gives the area and the mounts. With a sweep, the plan is for the first variant.
        anchors: How many to place, the kept ones included.
        accuracy: Place the fewest that give this RMSE (m).
        keep: The names of the anchors that stay where they are, or true for all.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    asked: dict[str, Any] = {"anchors": anchors, "accuracy": accuracy, "keep": keep}
    asked = {key: value for key, value in asked.items() if value is not None}
    if accuracy is not None and anchors is None:
        asked |= {"fewest": True, "anchors": None}
    if asked:
        stated: Any = variants_of(scenario)[0].setup.plan or {}
        scenario = with_keys(scenario, {"plan": merged(stated, asked | ({"fewest": False} if anchors else {}))})
    premises = Premises(variants_of(scenario)[0])
    found = Deployment(scenario, premises, placed(premises))
    warn(found._map_warnings())
    return found
