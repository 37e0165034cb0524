"""The example firmware, from its sources to a study, a capture and a bug that `explore` finds."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scenarios import Scenario, explore, load_scenario, run_study, write_dataset, write_page
from sim import Clock, Firmware, build_firmware, simulate
from sim.log import InputError, read_log
from tests.firmware import EXAMPLE, TICK, built
from tests.helpers import pair, program

RANGE = r"range to (?P<peer>\d+): (?P<range>\S+) m"
WRAP = 2**40 * TICK


def make(folder, chip="dw1000", **how):
    program("cc")
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    for name in ("tag", "anchor"):
        build_firmware([folder / f"{name}.c", folder / "radio.c"], folder / name, chip, **how)
    return folder


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return make(tmp_path_factory.mktemp("example"))


def scenario(folder, **changes):
    return load_scenario(folder / "ranging.toml", changes, allow_code=True)


def ranging(folder, distance=7.5, duration=1.0, anchor="anchor", clock=None, board=None, **options):
    scripts = {"tags": Firmware(folder / "tag"), "anchors": Firmware(folder / anchor, reports=RANGE, **board or {})}
    options = {"anchors": 1, "period_ms": 10} | options
    return simulate(pair(distance), scripts, duration, clock=clock or Clock(preset="dw1000"), options=options)


@pytest.mark.slow
@pytest.mark.parametrize("chip", ["dw1000", "dw3000"])
def test_it_ranges_through_a_wrap_with_the_noise_of_theory_and_repeats(example, tmp_path, chip):
    folder = example if chip == "dw1000" else make(tmp_path, chip)
    for distance in (7.5, 30):
        run = ranging(folder, distance, 2, clock=Clock(preset="dw1000", origin=WRAP - 1))
        errors = run.reports["range_error"]
        assert len(errors) == run.truth.transmission_count // 3 > 150
        assert run.log["ticks"].iloc[0] > run.log["ticks"].iloc[-1]
        # Three receive stamps of 0.15 ns, with the weights 1/4, 1/2 and 1/4.
        assert errors.std() == pytest.approx(sigma := 0.045 * np.sqrt(3 / 8), rel=0.2)
        assert abs(errors.mean()) < 4 * sigma / np.sqrt(len(errors))
        assert not run.warnings
    again = ranging(folder, 30, 2, clock=Clock(preset="dw1000", origin=WRAP - 1))
    assert again.log.equals(run.log)
    assert again.console.equals(run.console)


@pytest.mark.slow
def test_a_missed_wrap_ruins_just_the_range_that_spans_it(example, tmp_path):
    source = (EXAMPLE / "anchor.c").read_text()
    shutil.copytree(example, tmp_path, dirs_exist_ok=True)
    built(tmp_path, source.replace("(second - first) & STAMP_MASK", "(int64_t)(second - first)"), "bad.c", radio=True)
    second_poll = ranging(example).truth.transmissions["time"][3]
    clock = Clock(preset="dw1000", origin=WRAP - second_poll - 900e-6)
    for anchor, ruined in (("anchor", []), ("bad", [1])):
        errors = ranging(tmp_path, duration=0.1, anchor=anchor, clock=clock).reports["range_error"]
        assert list(np.flatnonzero(errors.abs() > 0.2)) == ruined


@pytest.mark.parametrize("changes", [{"reply_us": 250}, {"board": {"spi_rate": 1e6}}, {"board": {"cpu_rate": 2e6}}])
def test_a_reply_that_is_too_soon_for_the_board_never_leaves(example, changes):
    run = ranging(example, duration=0.1, **changes)
    assert set(run.console["line"]) == {"too late for the response", "no response from 1"}
    assert set(run.truth.transmissions["sender"]) == {"a"}
    assert run.margins["send"]["b"] < 0
    assert "came too late and did not leave" in run.warnings[0]


def test_the_margin_says_how_much_sooner_a_reply_can_be(example):
    least = 600 - ranging(example, duration=0.2).margins["send"].min() * 1e6
    assert len(ranging(example, duration=0.2, reply_us=least + 10).reports) > 15
    assert ranging(example, duration=0.2, reply_us=least - 15).reports.empty


@pytest.mark.slow
def test_explore_finds_shrinks_and_replays_a_receiver_that_is_left_off(example, cli):
    assert explore(scenario(example, duration=0.3), faults=1, jobs=1).complete
    make(Path("buggy"), defines=["WITH_BUG"])
    assert len(scenario(Path("buggy")).simulate().reports) == 17
    out, _ = cli("explore", "buggy/ranging.toml", "--allow-code", "--out", "found", "--jobs", 2, status=1)
    (fault,) = pd.read_csv("found/faults.csv").itertuples()
    assert (fault.action, fault.kind, f"A{fault.number}") == ("drop", "final", fault.node)
    assert f"{fault.node} has its receiver off" in out
    replayed, _ = cli("simulate", "buggy/ranging.toml", "--allow-code", "--faults", "found/faults.csv", status=1)
    assert out.splitlines()[0] in replayed
    console = pd.read_csv("results/ranging-run/console.csv")
    assert list(console["line"][console["node"] == fault.node]) == ["no final from 5"]


@pytest.mark.slow
def test_the_mended_firmware_survives_every_kind_of_fault(example):
    faults = {"drop": True, "duplicate": True, "hold": 1e-3, "lag": 1e-3, "restart": True}
    small = {"duration": 0.02, "layout.anchors": 1, "options.anchors": 1, "options.period_ms": 5, "explore": faults}
    found = explore(scenario(example, **small, **{"tolerance.range": 1e6}), faults=1, runs=600, jobs=1)
    assert found.passed
    assert found.complete


def test_estimate_finds_the_tag_in_the_log_and_the_console_is_kept(example, cli):
    cli("simulate", example / "ranging.toml", "--allow-code", "--out", "run", "--page")
    out, errors = cli("estimate", "run/log.csv", "--site", "run/site.toml", "--json")
    found, true = (json.loads(text)["nodes"]["T1"] for text in (out, Path("run/truth.json").read_text()))
    assert "warning" not in errors
    assert found["position"] == pytest.approx(true["position"], abs=0.06)
    console = pd.read_csv("run/console.csv")
    assert list(console.columns) == ["true_time", "node", "line"]
    assert f"A1 prints: {console['line'][0]}" in Path("run/run.html").read_text()
    assert "41 88 00 ca de 01 00" in Path("run/run.html").read_text()


@pytest.mark.slow
def test_wireshark_reads_the_capture_as_ieee_802_15_4_and_tickloc_reads_it_back(example, cli):
    cli("simulate", example / "ranging.toml", "--allow-code", "--out", "run", "--format", "pcapng")
    fields = [word for name in ("_ws.malformed", "wpan.fcs_ok", "wpan.src16", "data.data") for word in ("-e", name)]
    command = [program("tshark"), "-r", "run/log.pcapng", "-T", "fields", *fields]
    rows = [own.split("\t") for own in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()]
    log, run = read_log("run/log.pcapng"), scenario(example).simulate()
    assert list(log["ticks"]) == list(run.log["ticks"])
    sent = run.truth.transmissions.iloc[log["message"].astype(int)]
    codes, names = {"poll": "31", "response": "32", "final": "33"}, [*run.site.anchors, "T1"]
    expected = [("", True, names.index(own.sender) + 1, codes[own.kind]) for own in sent.itertuples()]
    assert [(bad, good in ("1", "True"), int(by, 16), data[:2]) for bad, good, by, data in rows] == expected


def test_a_printed_line_stays_text_on_the_page(tmp_path):
    run = simulate(pair(), lambda node: node.print("</script><b>bold"), 1)
    assert "<b>bold" not in write_page(run, tmp_path / "run.html").read_text()


@pytest.mark.slow
def test_a_study_scores_the_reports_on_workers_and_knows_the_program_by_its_bytes(example, tmp_path):
    shutil.copytree(example, moved := tmp_path / "moved")
    changes = {"trials": 4, "duration": 0.6, "sweep.options.reply_us": [500, 2000]}
    study = run_study(scenario(example, **changes), tmp_path / "study", jobs=2)
    assert study.trials.equals(run_study(scenario(example, **changes), jobs=1).trials)
    online = study.summary[(study.summary["method"] == "online") & (study.summary["quantity"] == "range")]
    assert list(online["rmse"]) == pytest.approx([0.0275] * 2, rel=0.4)
    run_study(scenario(moved, **changes), tmp_path / "study", progress=pytest.fail)
    make(moved, defines=["WITH_BUG"])
    with pytest.raises(InputError, match="the program anchor"):
        run_study(scenario(moved, **changes), tmp_path / "study")


@pytest.mark.slow
def test_a_data_set_has_the_consoles(example, tmp_path):
    write_dataset(scenario(example, duration=0.3), tmp_path, 2, jobs=1)
    assert list(pd.read_parquet(tmp_path / "console").groupby("trial", observed=True).size()) == [4, 4]


def test_a_scenario_runs_a_program_only_with_leave(example, tmp_path, cli):
    Path("one.toml").write_text(
        f'protocol = {{ firmware = "{example}/tag" }}\nlayout = {{ size = [9, 9], tags = 2 }}\n'
    )
    assert "runs a program" in cli("simulate", "one.toml", status=2)[1]


def test_an_option_that_no_program_reads_is_a_slip(example):
    with pytest.raises(InputError, match=r"options\.replies_us: no protocol here takes it; did you mean 'reply_us'"):
        scenario(example, **{"options.replies_us": 300})


def test_a_table_of_scripts_mixes_firmware_with_python(example):
    heard = []
    protocol = {"tags": {"Firmware": example / "tag"}, "A2": lambda node: node.on(None, heard.append)}
    Scenario(protocol=protocol, duration=0.2, layout={"size": (9, 9), "anchors": 2, "tags": 1}).simulate()
    assert [own.payload[5] for own in heard] == [1, 2, 3]


@pytest.mark.parametrize(
    ("protocol", "cause"),
    [
        ({"firmware": "absent"}, "there is no program"),
        ({"firmware": __file__, "spi_rat": 1e6}, "did you mean 'spi_rate'"),
        ({"firmware": __file__, "path": __file__}, "named twice"),
        ({"firmware": __file__, "kinds": {"0x100": "poll"}}, "kinds"),
        ({"T1": "tag"}, "T1: 'tag' is no script"),
        ({"T1": "two-way"}, "is no script"),
    ],
)
def test_bad_tables_of_scripts(protocol, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(protocol=protocol, layout={"size": (9, 9), "anchors": 2, "tags": 1})


def test_the_example_is_written_out_but_replaces_nothing(cli):
    cli("firmware", "example", "--out", "mine")
    Path("mine/tag.c").write_text("edited")
    assert "--overwrite" in cli("firmware", "example", "--out", "mine", status=2)[1]
    assert Path("mine/tag.c").read_text() == "edited"


@pytest.mark.slow
@pytest.mark.parametrize("action", ["off", "pause", "partition", "step"])
@pytest.mark.parametrize("node", ["A1", "T1"])
def test_it_ranges_again_after_an_event(example, action, node):
    event = {"at": 0.3001, "action": action, "nodes": [node], "seconds": 0.25}
    ranges = scenario(example, duration=1.2, events=[event]).simulate().reported_ranges
    after = ranges.query("true_time > 0.9 and node == 'A1'")
    assert len(after)
    assert after["range_error"].abs().max() < 0.3
