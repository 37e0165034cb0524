"""What the commands export, and that they lose nothing."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from scenarios import load_scenario, run_study, write_dataset
from scenarios.cli.outputs import Layout
from scenarios.cli.runs import LogFormat
from sim.log import InputError, read_log
from sim.log.write import FORMATS, ROWS

RELEASED = Path(__file__).parents[2] / "released" / "format-1"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_commands_offer_every_format_and_layout():
    assert (tuple(LogFormat), tuple(Layout)) == (FORMATS, ROWS)


@pytest.mark.parametrize("ending", FORMATS)
def test_simulate_and_convert_write_the_same_log(cli, ending):
    cli("simulate", "paper", "--out", "run", "--format", ending)
    cli("convert", f"run/log.{ending}", "--out", f"again.{ending}")
    found = read_log(f"again.{ending}").drop(columns="payload", errors="ignore")
    assert found.to_csv() == load_scenario("paper").simulate().log.to_csv()


@pytest.mark.parametrize("rows", ["links", "exchanges"])
def test_other_rows_come_with_the_site_that_reads_them(cli, rows):
    cli("simulate", "paper", "--out", "run")
    cli("simulate", "paper", "--out", "other", "--rows", rows, "--truth")
    convert = ("convert", "run/log.csv", "--site", "run/site.toml", "--rows", rows, "--out", "t.csv")
    cli(*convert)
    cli(*convert)
    assert (Path("t.csv").read_text(), Path("t.site.toml").read_text()) == tuple(
        Path("other", name).read_text() for name in ("log.csv", "site.toml")
    )
    expected = cli("estimate", "run/log.csv", "--site", "run/site.toml")[0]
    assert cli("estimate", "t.csv", "--site", "t.site.toml")[0] == expected
    assert len(pd.read_csv("other/truth.csv")) == len(pd.read_csv("run/log.csv"))
    Path("t.site.toml").write_text("# mine")
    Path("t.csv").write_text("mine")
    assert "t.site.toml already exists" in cli(*convert, status=2)[1]
    assert Path("t.csv").read_text() == "mine"


def test_a_wrong_ending_is_refused_before_the_log_is_read(cli):
    assert "does not write .xlsx" in cli("convert", "absent.csv", "--out", "a.xlsx", status=2)[1]
    assert "holds only a log" in cli("track", "absent.csv", "--site", "s.toml", "--out", "a.pcapng", status=2)[1]


@pytest.mark.slow
def test_a_log_goes_from_standard_input_to_standard_output(tmp_path):
    text, command = (
        (RELEASED / "log.csv").read_text(),
        [sys.executable, "-m", "scenarios", "convert", "-", "--out", "-"],
    )
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr[:5]) == (text, "Wrote")


def test_simulate_replaces_its_own_files_and_removes_those_of_the_run_before(cli):
    cli("simulate", "paper", "--out", "run", "--truth", "--page")
    Path("run/notes.txt").write_text("mine")
    first = contents("run")
    cli("simulate", "paper", "--out", "run", "--seed", 5)
    assert sorted(contents("run")) == ["log.csv", "notes.txt", "site.toml", "truth.json"]
    assert contents("run")["log.csv"] != first["log.csv"]


@pytest.mark.parametrize("name", ["log.csv", "site.toml", "truth.json"])
def test_simulate_keeps_a_file_that_someone_else_wrote_or_edited(cli, name):
    cli("simulate", "paper", "--out", "run")
    Path("run", name).write_text(Path("run", name).read_text().replace("A1", "north", 1))
    before = contents("run")
    assert f"{name} already exists" in cli("simulate", "paper", "--out", "run", status=2)[1]
    assert contents("run") == before
    cli("simulate", "paper", "--out", "run", "--overwrite")
    assert contents("run")[name] != before[name]


@pytest.mark.parametrize("change", [None, "truth.json", "log.csv"])
def test_a_released_runs_folder_is_known_without_digests(cli, change):
    Path("run").mkdir()
    for name in ("log.csv", "site.toml", "truth.json"):
        shutil.copy(RELEASED / name, "run")
    if change:
        Path("run", change).write_text(
            '{"T1": [3, 4]}' if change == "truth.json" else "message,node,event,time\n0,A1,tx,1\n"
        )
    cli("simulate", "paper", "--out", "run", status=2 if change else 0)


@pytest.mark.parametrize("slip", [("--set", "site.model.wandr=fit"), ("--reports", "run/log.csv/reports.csv")])
def test_a_refused_run_changes_nothing(cli, slip):
    cli("simulate", "paper", "--out", "run")
    before = contents("run")
    cli("simulate", "paper", "--out", "run", "--seed", 5, *slip, status=2)
    assert contents("run") == before


def test_many_trials_are_one_data_set(cli):
    cli("simulate", "paper", "--out", "set", "--trials", 3, "--jobs", 2)
    log, truth, nodes = (pd.read_parquet(f"set/{name}") for name in ("log", "truth", "nodes"))
    run = load_scenario("paper").simulate(2)
    assert log[log["trial"] == 2].drop(columns="trial").to_csv(index=False) == run.log.to_csv(index=False)
    assert len(log.merge(truth, on=["trial", "message", "node", "event"], validate="1:1")) == len(log)
    assert tuple(nodes.query("trial == 2 and node == 'T1'")[["x", "y"]].iloc[0]) == run.truth.nodes["T1"].position
    cli("estimate", "set/log/trial=1/log.parquet", "--site", "set/site/trial=1/site.toml")

    before = contents("set")
    with pytest.raises(ZeroDivisionError):
        write_dataset("paper", "set", 2, jobs=1, log_format="csv", progress=lambda done, total: 1 / (done - 2))
    assert contents("set") == before
    write_dataset("paper", "set", 2, jobs=1)
    assert sorted(path.name for path in Path("set/log").iterdir()) == ["trial=0", "trial=1"]
    assert json.loads(Path("set/dataset.json").read_text())["trials"] == 2
    Path("set/site/trial=0/site.toml").write_text("# mine")
    assert "already exists" in cli("simulate", "paper", "--out", "set", "--trials", 3, status=2)[1]


def test_a_key_that_is_stated_at_its_default_makes_another_study(tmp_path):
    keys = {"trials": 2, "sigma": 1e-4, "protocol": "atpl", "methods": ["wls"], "channel.nlos_bias": 5}
    link = {"a": "A1", "b": "T1"}
    run_study(load_scenario("paper", {**keys, "links": [link]}), tmp_path, jobs=1)
    with pytest.raises(InputError, match=r"different study \(only one of the two states links.0.nlos_bias"):
        run_study(load_scenario("paper", {**keys, "links": [link | {"nlos_bias": 0}]}), tmp_path, jobs=1)
    run_study(load_scenario("paper", {**keys, "links": [link], "title": "Renamed"}), tmp_path, progress=pytest.fail)


@pytest.mark.parametrize("command", ["run", "simulate", "explore"])
def test_a_folder_that_a_study_has_just_begun_in_is_refused_to_others(cli, command):
    refusals = []

    def intrude(done, total):
        refusals.append(cli(command, "paper", "--seed", 9, "--out", "out", "--overwrite", status=2)[1])

    run_study(load_scenario("paper", {"trials": 1, "sigma": 1e-4}), "out", jobs=1, progress=intrude)
    assert ["another run is writing" in text for text in refusals] == [True, True]


PERIODIC = ("sweep={}", "protocol=all-to-all", "options={period=0.4}", "methods=['ml']")


@pytest.mark.parametrize(
    ("command", "settings", "cause"),
    [
        ("simulate", ["layout.anchors=15000", "layout.radio_range=200"], "112,507,500 links"),
        ("simulate", [*PERIODIC, "duration=5e7"], "events is above"),
        ("simulate", [*PERIODIC, "duration=9e11", "nodes.T1.fails=5"], "periods is above"),
        ("run", [*PERIODIC, "duration=1e7", "trials=1"], "stamps in memory"),
        ("simulate", ["protocol=atpl", "options.sensor_sends=burst", "options.burst_length=1e9"], "in a burst"),
        ("run", [f"seed={list(range(1001))}"], "10,010 variants"),
        ("simulate", ["options.reply_delay=-1"], "reply_delay must be a positive"),
        pytest.param(
            "run",
            ["protocol=atpl", "layout.listeners=1500", "options.messages=20000", "trials=1"],
            "150,600,000 stamps",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_is_too_large_is_counted_and_refused(cli, command, settings, cause):
    changes = [word for setting in settings for word in ("--set", setting)]
    assert cause in cli(command, "paper", "--out", "out", "--jobs", 1, *changes, status=2)[1]
