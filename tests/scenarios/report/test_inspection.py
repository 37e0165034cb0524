"""Pictures of an estimate or a track with its residuals."""

import json
from pathlib import Path

import pandas as pd
import pytest

from scenarios import plots
from sim.log import Site, write_log, write_site
from tests.departures.grid import world_of
from tests.scenarios.report.test_pictures import NAME, drawn

INPUTS = ("log.csv", "--site", "site.toml")


def save(departure, moving):
    world = world_of(departure, "six, two-way", 0, moving)
    world.duration = 2.0
    write_log(world.log(), "log.csv")
    write_site(Site(**world.site), "site.toml")


@pytest.fixture
def table():
    rows = [(0, "A", NAME, 0.01), (1, NAME, "A", -0.01), (2, "B", NAME, 0.5), (3, NAME, "B", 0.7), (4, "B", NAME, 0.6)]
    table = pd.DataFrame(rows, columns=["time", "sender", "receiver", "residual"])
    return table.assign(sigma=0.05, outlier=table["time"] == 3)


def test_residuals_are_drawn_over_time_with_the_outliers_apart(table):
    ax, texts = drawn(plots.residuals, table)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0.5, 0.6], [0.01, -0.01], [0.7]]
    assert {f"{NAME}-B", "set aside"} <= set(texts)


def test_links_are_drawn_from_the_worst_down_at_their_medians(table):
    ax, _ = drawn(plots.link_residuals, table)
    assert [line.get_xdata()[1] for line in ax.lines[1:]] == [0.6, 0.0]


def test_estimate_draws_its_result_and_leaves_its_json_whole(cli):
    save("obstructed link", moving=False)
    out, _ = cli("estimate", *INPUTS, "--json", "--plot", "fit.svg")
    assert not json.loads(out)["fit"]["good"]
    assert "warning: the model does not fit" in Path("fit.svg").read_text()


def test_track_draws_its_result_and_counts_its_outliers(cli):
    save("outliers", moving=True)
    out, _ = cli("track", *INPUTS, "--out", "track.csv", "--smooth", "--plot", "track.png")
    assert Path("track.png").read_bytes().startswith(b"\x89PNG")
    assert 20 < int(out.split("Set aside as outliers: ")[1].split(" of 360")[0]) < 50


def test_a_picture_of_an_unknown_kind_is_refused_before_any_work(cli):
    save("clean", moving=True)
    _, err = cli("track", *INPUTS, "--out", "track.csv", "--plot", "track.bmp", status=2)
    assert ".png, .svg or .pdf" in err
    assert not Path("track.csv").exists()
