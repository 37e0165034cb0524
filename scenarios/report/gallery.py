"""The pictures that a study's report shows, as PNG, and the same for a paper."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from estimators.methods import METHODS, estimate
from estimators.tracking.recorded import track
from scenarios import plots
from scenarios.definition.scenario import variants_of
from scenarios.definition.setup import ONLINE, TRACKERS
from scenarios.plots.accuracy import numeric_key
from scenarios.plots.style import SIZE, rendered
from scenarios.prose.findings import lead_estimator, lead_method, lead_quantity
from scenarios.prose.reported import fix_rate_varies, headline_measures, hop_rows
from scenarios.prose.wording import variant_text
from scenarios.study.running import Study, varied_keys
from scenarios.study.workers import finished
from sim.run import Run
from sim.utilities.errors import InputError, TicklocWarning

REPORTED_PICTURES = {
    "neighbours": "The greatest time difference between neighbours",
    "recovery": "The time to recover from an event",
    "by-hops": "The reported error by hops from the reference",
    "fix-rate": "Fixes a second",
    "energy": "The energy used",
    "distribution": "The distribution of the reported error",
    "over-time": "The reported error over the run",
    "by-node": "The reported error by node",
    "stability": "MTIE and TDEV",
}
RESULT_PICTURES = {
    "comparison": "The variants compared on the same layouts and clocks",
    "rmse-position": "Position RMSE against the bound",
    "rmse-time": "Time RMSE",
    "rmse-range": "Range RMSE against the bound",
    "rmse-skew": "Skew RMSE against the bound",
    "rmse-offset": "Offset RMSE against the bound",
}
TRIAL_PICTURES = {
    "track": "The track over the true path",
    "layout": "The layout, with estimates and their error ellipses",
    "sequence": "Message sequence chart",
    "agreement": "How far apart the nodes' times are",
    "clocks": "Clock error over time",
    "bound-map": "The position bound over the floor",
}
_MOST_MAPPED_LINKS = 2000
# In a column, the labels are measured at this height (inches), and the plot then gets this share of the width.
_TRIAL_HEIGHT, _PLOT_SHAPE = 9.0, 0.56
# A line of text and a roomy row (inches); and the lines that a row's name needs, and each mark within a row.
_LINE_HEIGHT, _ROW_HEIGHT, _ROW_SPACING, _MARK_SPACING = 0.11, 0.4, 1.7, 0.7


def png(draw: Callable[..., Any], size: tuple[float, float] = SIZE) -> bytes:
    figure = Figure(figsize=size, layout="constrained")
    draw(ax=figure.subplots())
    return rendered(figure)


def in_column(draw: Callable[..., Any], kind: str, width: float) -> bytes:
    """A picture of this width in inches, as high as its plot, its rows' names and its legend need."""
    figure = Figure(figsize=(width, _TRIAL_HEIGHT), layout="constrained")
    draw(ax=(ax := figure.subplots()))
    names = [label.get_text() for label in ax.get_yticklabels()] if ax.yaxis_inverted() else []
    lines = len(names) * (max((name.count("\n") for name in names), default=0) + _ROW_SPACING)
    marks = len({tuple(np.ravel(line.get_ydata())) for line in ax.lines}) if names else 0
    # A map of fixed shape would not fill the height, and so could not show what its labels take.
    aspect, is_map = ax.get_aspect(), ax.get_aspect() == 1
    ax.set_aspect("auto" if ax.get_adjustable() == "box" else aspect)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.draw_without_rendering()
    box = ax.get_position(original=True)
    shape = box.width * ax.get_data_ratio() if is_map and ax.get_adjustable() == "box" else _PLOT_SHAPE
    ax.set_aspect(aspect)
    # Few rows need little height.
    shape = min(shape, _ROW_HEIGHT * len(names) / width) if names else shape
    height = max(shape * width, _LINE_HEIGHT * lines, _LINE_HEIGHT * marks * _MARK_SPACING)
    figure.set_figheight(_TRIAL_HEIGHT * (1 - box.height) + height)
    return rendered(figure, kind)


def _python(name: str) -> str:
    return name.replace("-", "_")


class Gallery:
    """The pictures of one trial show the first trial of the first variant."""

    def __init__(self, study: Study, render: Callable[[Callable[..., Any]], bytes] = png) -> None:
        self._study, self._render = study, render

    @property
    def names(self) -> list[str]:
        """In the order of the report: curves lead where a number is swept, and the comparison otherwise."""
        study = self._study
        scored = set(study.summary.dropna(subset="rmse")["quantity"])
        names = [name for name in RESULT_PICTURES if name.removeprefix("rmse-") in scored]
        # With no bound and no other method beside it, that picture says more than the comparison only as a curve.
        names = [name for name in names if name != "rmse-time" or numeric_key(study)]
        if scored and varied_keys(study):
            names.insert(len(names) if numeric_key(study) else 0, "comparison")
        return list(dict.fromkeys([*self.reported, *names, *(TRIAL_PICTURES if study.scenario else ())]))

    @property
    def reported(self) -> list[str]:
        """Those that lead the report, if the protocol reported anything."""
        study = self._study
        scored, measures = lead_method(study) == ONLINE and len(study.online), set(headline_measures(study)["measure"])
        has_events = varied_keys(study) and "unrecovered" in measures
        wanted = {
            "neighbours": has_events and "neighbours_mean" in measures,
            "recovery": has_events and "recovery_mean" in measures,
            "by-hops": scored and len(hop_rows(study, lead_quantity(study))),
            "fix-rate": varied_keys(study) and "fix_rate" in measures,
            "energy": varied_keys(study) and "energy" in measures,
            "by-node": scored
            and study.by_node[study.by_node["quantity"] == lead_quantity(study)]["node"].nunique() > 1,
            "stability": len(study.stability),
        }
        names = [name for name in REPORTED_PICTURES if wanted.get(name, scored)]
        if scored and study.summary[study.summary["quantity"] == lead_quantity(study)]["method"].nunique() > 1:
            names.insert(0, f"rmse-{lead_quantity(study)}")
        return names if fix_rate_varies(study) else sorted(names, key=lambda name: name in ("fix-rate", "energy"))

    def pictures(self, jobs: int | None) -> dict[str, bytes]:
        drawn = dict(finished(self, self.names[::-1], jobs))
        return {name: content for name in self.names if (content := drawn[name])}

    @property
    def example(self) -> str:
        return variant_text(self._study.summary.iloc[0], varied_keys(self._study))

    def __call__(self, name: str) -> bytes | None:
        """A picture, or None if it does not apply or its trial failed."""
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", TicklocWarning)
            if draw := self._drawing(name):
                return self._render(draw)
        return None

    @cached_property
    def _run(self) -> Run:
        assert self._study.scenario is not None
        return self._study.scenario.simulate()

    def _drawing(self, name: str) -> Callable[..., Any] | None:
        study = self._study
        if name in ("fix-rate", "energy"):
            per_fix = "energy_per_fix" in set(headline_measures(study)["measure"])
            return partial(plots.measure, study, "energy_per_fix" if name == "energy" and per_fix else _python(name))
        if name in ("neighbours", "recovery"):
            return partial(plots.measure, study, f"{name}_mean")
        if name in REPORTED_PICTURES:
            return partial(getattr(plots, _python(name)), study)
        if name == "comparison":
            return partial(plots.comparison, study, None, lead_quantity(study))
        if name in RESULT_PICTURES or study.scenario is None:
            return partial(plots.rmse, study, name.removeprefix("rmse-"))
        run, method = self._run, lead_estimator(study)
        tracked = bool(set(TRACKERS) & set(study.summary["method"]))
        if name == "sequence":
            return partial(plots.sequence, run)
        if name == "agreement" and "spread_mean" in set(study.measures["measure"]):
            return partial(plots.agreement, run)
        if name == "clocks":
            return partial(plots.clock_error, run, "line" if self._wanders() else "offset")
        if name == "track" and tracked:
            return partial(plots.track, track(run.log, run.site), run.site, run.truth)
        if name == "layout" and method not in (*TRACKERS, ONLINE):
            found = estimate(run.log, run.site, method if method in METHODS else "ml")
            return partial(plots.layout, found, run.site, run.truth)
        variant = variants_of(study.scenario)[0]
        if name == "bound-map" and variant.scheduled and run.truth.fates["received"] <= _MOST_MAPPED_LINKS:
            return partial(plots.bound_map, *variant.plan(0))
        return None

    def _wanders(self) -> bool:
        truth = self._run.truth
        times = np.linspace(0, truth.end, 5)
        return any(np.abs(np.diff(truth.clock_error(name, times), 2)).max() > 1e-12 for name in list(truth.nodes)[:8])
