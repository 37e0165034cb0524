import re
import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.text import Text

from estimators import estimate, track
from scenarios import Scenario, load_scenario, open_study, plots, run_study, write_report
from scenarios.report.gallery import png
from sim import Channel, network, simulate
from sim.log import InputError
from sim.protocols import all_to_all, double_sided
from tests.helpers import ANCHORS, one_tag

NAME = "<b>$x_{</b>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []


def drawn(plot, *arguments, **keys):
    """The axes, after drawing them, and every text on them as it is shown."""
    ax = Figure(layout="constrained").subplots()
    assert plot(*arguments, ax=ax, **keys) is ax
    ax.figure.draw_without_rendering()
    return ax, [text.get_text().replace(r"\$", "$") for text in ax.findobj(Text)]


@pytest.fixture(scope="module")
def odd():
    nodes = {name: {"role": "anchor", "position": place} for name, place in ANCHORS.items()}
    nodes |= {NAME: {"position": (3, 4)}, "$a$ $": {"role": "anchor", "position": (2, 9)}}
    sweep = {"reference": ["E", NAME], "order": ["round-robin", "one-way-first"]}
    return Scenario(
        title=NAME, protocol="atpl", nodes=nodes, sigma=1e-10, clock={"skew_spread": 1e-5}, trials=30, sweep=sweep
    )


@pytest.mark.slow
def test_the_report_is_self_contained_leads_with_its_finding_and_ends_with_the_recipe(tmp_path, odd):
    study = run_study(odd, jobs=1)
    page = Page(write_report(study, tmp_path))
    assert len(page.links) == 8
    assert all(link.startswith("data:image/png") for link in page.links)
    assert not page.tags & {"b", "script", "link"}
    assert page.texts[2] == NAME
    assert "is least with" in page.texts[3]
    assert any("one-way-first raises the position error" in text for text in page.texts[4:6])
    assert re.fullmatch(r"Seed 0, tickloc \S+\.", page.texts[-1])
    assert run_study(Scenario(**tomllib.loads(page.texts[-2])), jobs=1).summary.equals(study.summary)


@pytest.mark.slow
def test_a_study_opened_from_its_folder_has_a_report_too(tmp_path):
    run_study(load_scenario("paper", {"trials": 2}), tmp_path, jobs=1)
    links = Page(write_report(open_study(tmp_path), tmp_path)).links
    assert all(link.startswith("data:") for link in links[:4])
    assert links[4:] == ["summary.csv", "comparison.csv", "costs.csv", "trials.parquet", "study.json"]


def test_a_study_in_which_everything_failed_says_so(tmp_path):
    study = run_study(load_scenario("paper", {"trials": 2, "channel.loss": 1}), jobs=1)
    assert "No trial gave a result with ml." in Page(write_report(study, tmp_path)).texts


@pytest.mark.slow
def test_names_show_as_typed_in_every_plot(odd):
    run, study = odd.simulate(), run_study(odd.changed(trials=2), jobs=1)
    for plot, arguments in (
        (plots.sequence, [run]),
        (plots.clock_error, [run]),
        (plots.layout, [estimate(run.log, run.site), run.site, run.truth]),
        (plots.track, [track(run.log, run.site), run.site, run.truth]),
        (plots.bound_map, odd.plan()),
        (plots.rmse, [study]),
        (plots.comparison, [study]),
    ):
        assert any(NAME in text for text in drawn(plot, *arguments)[1])


def test_the_chart_tells_passive_receptions_losses_and_collisions_apart():
    channel = Channel(loss=0.2, airtime=8e-4, collisions=True)
    run = one_tag(double_sided, duration=0.02, channel=channel, options={"passive": True, "period": 0.012})
    ax, texts = drawn(plots.sequence, run, count=100)
    assert {"received", "passive", "loss", "collision"} <= set(texts)
    assert sum(len(line.get_xdata()) for line in ax.lines) == len(run.truth.receptions) + run.truth.transmission_count


@pytest.mark.slow
def test_a_million_stamps_still_give_a_legible_chart():
    run = simulate(network({n: (n % 10, n // 10) for n in range(100)}), all_to_all, options={"rounds": 100})
    assert len(run.log) == 10**6
    ax, texts = drawn(plots.sequence, run, start=50)
    assert len(ax.get_yticks()) <= 14
    assert sum(len(line.get_xdata()) for line in ax.lines) <= 24 * 14
    assert "Message sequence: 24 of 10,000, among 14 of 100 nodes" in texts


def test_an_ellipse_is_the_estimates_95_per_cent_region():
    run = one_tag(sigma=1e-9, tag=(25, 5))
    found = estimate(run.log, run.site)
    (ellipse,) = drawn(plots.layout, found, run.site, magnify=1)[0].findobj(Ellipse)
    edge = ellipse.get_patch_transform().transform((0.6, 0.8)) - found.nodes["T"].position
    assert edge @ np.linalg.solve(found.nodes["T"].position_covariance, edge) == pytest.approx(5.991, abs=0.01)


def test_plots_make_their_own_axes_when_given_none():
    run = one_tag()
    assert plots.clock_error(run).get_ylabel() == "clock error (ms)"
    assert png(lambda ax: plots.clock_error(run, "line", ax=ax)).startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def reporting():
    def script(node, size):
        while True:
            node.report(
                position=(size, 0), time=node.now + size * 1e-6 * (node.name != node.roster.reference), **{NAME: size}
            )
            yield node.sleep(0.5)

    nodes = {name: {"position": (place, 0)} for place, name in enumerate(["root", NAME, "far"])}
    sweep = {"reference": ["root", NAME], "options.size": [1, 20]}
    keys = {"nodes": nodes, "layout": {"radio_range": 1.5}, "duration": 2, "trials": 2, "sweep": sweep}
    return run_study(Scenario(protocol=script, methods="online", **keys), jobs=1)


def test_the_pictures_of_reports_draw_the_tables_with_names_as_typed(reporting):
    for plot in (plots.by_hops, plots.by_node, plots.over_time, plots.distribution, plots.stability, plots.measure):
        assert any(NAME in text for text in drawn(plot, reporting)[1])
    ax, _ = drawn(plots.by_hops, reporting, "time")
    assert ax.lines[2].get_xydata() == pytest.approx(np.array([[1, 20], [2, 20]]))
    assert ax.get_ylabel() == "error (µs)"
    assert NAME in drawn(plots.measure, reporting, NAME)[1]
    with pytest.raises(InputError, match="no reports of 'range'"):
        plots.by_node(reporting, "range")


@pytest.mark.slow
def test_the_report_leads_with_what_the_protocol_reported(tmp_path, reporting):
    page = Page(write_report(reporting, tmp_path))
    assert "the error of the reported position" in page.texts[3]
    assert not page.tags & {"b", "script", "link"}
    assert {"by-hops", "distribution", "over-time", "by-node", "stability"} < {own.stem for own in tmp_path.iterdir()}
