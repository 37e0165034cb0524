"""What objects show in a notebook, and what an exported run says of itself."""

import html
import json
import re

import pytest

import tickloc
from estimators import estimate
from scenarios import Chart, load_scenario, run_study
from sim import Clock, network, protocols, simulate

NASTY = "<img src=x>$x$"


def cells(shown):
    return [html.unescape(cell) for cell in re.findall(r"<t[hd]>(.*?)</t[hd]>", shown._repr_html_())]


def test_results_are_tables_in_which_users_text_stays_text():
    graph = network({"A": (0, 0), "B": (30, 0), "C": (0, 20)}, {NASTY: (11, 8)})
    run = simulate(graph, protocols.double_sided, options={"rounds": 2}, clock=Clock(rx_sigma=1e-10))
    study = run_study(load_scenario("paper", {"trials": 2, "title": NASTY}), jobs=1)
    found = estimate(run.log, run.site)
    assert cells(run)[-7:] == [NASTY, "tag", "11", "8", "12", "6", "0"]
    assert NASTY in cells(found)
    assert {"rmse", "bound", "atpl"} <= {*cells(study), *re.findall(r">(\w+)</th>", study._repr_html_())}
    for shown in (run, run.truth, found, study, Chart(run)):
        assert "<img" not in shown._repr_html_()


def test_a_chart_is_the_runs_page_in_a_frame_of_its_own(tmp_path):
    run = load_scenario("paper").simulate()
    frame = re.fullmatch(
        r'<iframe [^>]*sandbox="allow-scripts"[^>]* srcdoc="([^"]*)"></iframe>', Chart(run)._repr_html_()
    )
    assert html.unescape(frame[1]) == tickloc.write_page(run, tmp_path / "run.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("by_command", [False, True])
def test_an_exported_run_records_enough_to_repeat_it(cli, tmp_path, by_command):
    if by_command:
        cli("simulate", "paper", "--seed", 7, "--trial", 3, "--set", "sigma=1e-3", "--out", "first")
    else:
        load_scenario("paper", {"seed": 7, "sigma": 1e-3}).simulate(3).save("first")
    record = json.loads((tmp_path / "first/truth.json").read_text())
    assert (record["seed"], record["version"]) == (7, tickloc.__version__)
    (tmp_path / "again.toml").write_text(record["scenario"])
    cli("simulate", "again.toml", "--trial", record["trial"], "--out", "second")
    assert (tmp_path / "second/log.csv").read_bytes() == (tmp_path / "first/log.csv").read_bytes()
