import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scenarios import builtin_scenarios, load_scenario
from sim.log import read_log, read_site

LOG = ("run/log.csv", "--site", "run/site.toml")


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "scenarios", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[3])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "pyarrow", "matplotlib", "networkx", "simpy"}


def test_run_writes_the_contracts_files(cli):
    out, err = cli("run", "paper", "--out", "study", "--trials", 4, "--jobs", 1, "--set", "sigma=[1e-5,1e-4]")
    assert (
        Path("study/summary.csv")
        .read_text()
        .startswith("protocol,sigma,method,quantity,rmse,bound,trials,failed,rmse_low,rmse_high\n")
    )
    assert len(pd.read_csv("study/summary.csv")) == 2 * 2 * 4 * 3
    assert len(pd.read_parquet("study/trials.parquet")) == 2 * 2 * 4 * 4
    assert all(Path(f"study/rmse-{name}.png").stat().st_size for name in ("position", "skew", "offset"))
    assert "two-step" in out
    assert "4 of 4 trials" in err


@pytest.mark.parametrize("method", ["two-step", "joint", "wls", "ml"])
def test_simulate_then_estimate_finds_the_truth(cli, method):
    cli("simulate", "paper", "--out", "run", "--seed", 5)
    found, true = (
        json.loads(cli("estimate", *LOG, "--method", method, "--json")[0]),
        json.loads(Path("run/truth.json").read_text()),
    )
    assert found["method"] == method
    for name, node in true["nodes"].items():
        for key, tolerance in (("position", 2e-3), ("skew", 1e-7), ("offset", 1e-5)):
            assert found["nodes"][name][key] == pytest.approx(node[key], abs=tolerance)
    assert "ppm" in cli("estimate", *LOG, "--method", method)[0]


def test_a_log_streams_to_parquet_and_converts_without_loss(cli):
    cli("simulate", "paper", "--out", "run")
    cli("simulate", "paper", "--out", "streamed", "--format", "parquet")
    cli("convert", "streamed/log.parquet", "--out", "again.csv")
    assert Path("again.csv").read_bytes() == Path("run/log.csv").read_bytes()


@pytest.mark.parametrize("flags", [(), ("--smooth",)])
def test_track_writes_a_row_for_each_update(cli, flags):
    cli("simulate", "tracking", "--out", "run", "--set", "duration=4")
    cli("track", *LOG, "--out", "track.csv", *flags)
    rows = pd.read_csv("track.csv")
    assert list(rows.columns[:9]) == ["node", "time", "host_time", "x", "y", "vx", "vy", "offset", "skew"]
    true = load_scenario("tracking").simulate().truth.position("T1", rows["time"])
    assert np.median(np.linalg.norm(rows[["x", "y"]] - true, axis=1)) < 0.06


def test_ranges_and_calibration(cli):
    cli("simulate", "dw1000-lab", "--out", "run", "--set", "duration=4", "--set", "channel.nlos_probability=0")
    assert "double_sided" in cli("ranges", *LOG, "--out", "ranges.csv")[0]
    assert "range bias" in cli("calibrate", *LOG, "--out", "calibrated.toml")[0]
    assert read_site("calibrated.toml").nodes["0"].delay == pytest.approx(1.2e-9, abs=2.5e-10)
    cli("ranges", "run/log.csv", "--site", "calibrated.toml", "--out", "after.csv")
    before, after = (
        pd.read_csv(name).query("initiator == 0 and responder == 1")["double_sided"].median()
        for name in ("ranges.csv", "after.csv")
    )
    assert (before, after) == pytest.approx((4.88 + 0.72, 4.88), abs=0.1)


def test_a_built_in_scenario_is_listed_and_written_out_to_edit(cli):
    assert [line.split()[0] for line in cli("list")[0].splitlines()] == list(builtin_scenarios())
    cli("init", "ordering")
    assert load_scenario("ordering.toml").keys == load_scenario("ordering").keys
    assert "already exists" in cli("init", "ordering", status=2)[1]


@pytest.mark.slow
def test_a_designed_schedule_runs_as_a_file(cli):
    out, _ = cli("design", "ordering", "--set", "order=round-robin", "--out", "plans")
    assert "gain" in out
    protocols = 'protocol=["plans/schedule.csv", "plans/optimised.csv", "two-way"]'
    cli("run", "paper", "--set", protocols, "--set", "sigma=1e-4", "--trials", 1, "--out", "study")
    plain, optimised, named = pd.read_csv("study/summary.csv").query("method == 'ml' and quantity == 'position'")[
        "bound"
    ]
    assert optimised < 0.98 * plain
    assert plain == pytest.approx(named, rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,A1,T1\n2,T1,A9\n", "line 3 of the schedule names the unknown node 'A9'"),
        ("".join(f"{n + 1},A{n % 5 + 1},T1\n" for n in range(30)), "node T1: its messages go in one direction only"),
    ],
)
def test_a_hopeless_schedule_file_is_refused_with_the_row_or_the_reason(cli, rows, message):
    Path("plan.csv").write_text("time,sender,to\n" + rows)
    err = cli("run", "paper", "--set", "protocol=plan.csv", "--set", "options={}", "--out", "study", status=2)[1]
    assert message in err
    assert "plan.csv" in err
    assert not Path("study").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "papr"), "did you mean 'paper'"),
        (("run", "paper", "--set", "sigma"), "write KEY=VALUE"),
        (("run", "paper", "--trials", 0), "trials: "),
        (("run", "paper", "--set", "protocol=mine.py:script"), "--allow-code"),
        (("run", "paper", "--set", "protocol=mine.py:script", "--allow-code"), "cannot load mine.py:script"),
        (("run", "paper", "--trials", 1, "--out", "run/log.csv"), "run/log.csv: Not a directory"),
        (("estimate", "nothing.csv", "--site", "run/site.toml"), "nothing.csv: No such file"),
        (("estimate", "run/log.csv", "--site", "run/log.csv"), "correct the TOML"),
        (("estimate", *LOG, "--method", "best"), "unknown method 'best'"),
        (("convert", "run/log.csv", "--out", "run/log.csv"), "is an input"),
        (("design", "tracking", "--set", "channel.radio_range=1"), "no reception"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, arguments, message):
    cli("simulate", "paper", "--out", "run")
    out, err = cli(*arguments, status=2)
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err


def test_simulate_replaces_its_own_files_but_not_a_radios_log(cli):
    cli("simulate", "paper", "--out", "run")
    cli("simulate", "paper", "--out", "run", "--set", "protocol=atpl")
    Path("run/truth.json").unlink()
    cli("simulate", "paper", "--out", "run", status=2)
    assert len(read_log("run/log.csv")) == 300


def test_simulate_writes_the_reports_on_request_and_replaces_no_file_unasked(cli):
    command = ("simulate", "gptp", "--set", "duration=6", "--set", "layout.tags=1", "--out", "run", "--reports")
    cli(*command, "reports.csv")
    assert pd.read_csv("reports.csv")["time_error"].abs().between(0, 1e-7).all()
    assert "already exists" in cli(*command, "reports.csv", status=2)[1]
    assert "one of the run's own files" in cli(*command, "run/log.csv", "--overwrite", status=2)[1]
