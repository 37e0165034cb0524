import shlex
from pathlib import Path

import pandas as pd
import pytest

SCRIPT = """
def script(node, timeout=None, limit=9):
    node.on("ask", lambda ask: node.send("answer"))
    if not node.is_anchor:
        yield node.send("ask")
        yield node.receive("answer", timeout=timeout)
        assert node.rng.random() < limit, "unlucky"
        node.report(time=node.now)
"""
SCENARIO = """
protocol = "mine.py:script"
methods = ["online"]
duration = 1
trials = 6
layout = { size = [9, 9], anchors = 1, tags = 1 }
explore = { drop = true }
"""


@pytest.fixture(autouse=True)
def files(cli):
    Path("mine.py").write_text(SCRIPT)
    Path("my file.toml").write_text(SCENARIO)


def printed_command(text, after):
    program, *arguments = shlex.split(text.partition(after)[2].splitlines()[0])
    assert program == "tickloc"
    return arguments


def test_a_failure_is_saved_and_replayed_by_the_printed_command_until_it_is_mended(cli):
    command = ("explore", "my file.toml", "--allow-code", "--out", "found", "--seed", 4, "--set", "clock={skew=1.1}")
    out, err = cli(*command, status=1)
    assert "run 2 fails; seeking a simpler failure" in err
    finding, replay = out.splitlines()[0], printed_command(out, "Replay it with: ")
    assert "is dropped, T1's script, which ends without faults, never does" in finding
    assert {"seed=4", 'clock={"skew" = 1.1}'} < set(replay)
    assert cli(*replay, "--page", status=1)[0].splitlines()[-1] == finding
    assert Path("found/run.html").exists()
    assert Path("results/my file-run/run.html").exists()
    assert "Nothing failed." in cli(*replay, "--set", "options.timeout=0.1")[0]
    assert "Sets of 2: all" in cli(*command, "--set", "options.timeout=0.1")[0]
    assert not Path("found/faults.csv").exists()


def test_faults_that_were_edited_are_not_replaced_and_bad_input_exits_with_2(cli):
    command = ("explore", "my file.toml", "--allow-code", "--out", "found")
    cli(*command, status=1)
    Path("found/faults.csv").write_text("action;node;sender;kind;number;seconds\nHold;A1;T1;ask;1;0,25\n")
    assert "already exists" in cli(*command, status=2)[1]
    cli("simulate", "my file.toml", "--allow-code", "--faults", "found/faults.csv", "--out", "run")
    assert pd.read_csv("run/log.csv")["time"][1] == pytest.approx(0.25, abs=1e-6)
    assert "--allow-code" in cli("explore", "my file.toml", status=2)[1]


def test_a_scripts_error_in_a_study_names_all_that_repeats_it(cli):
    command = (
        "run",
        "my file.toml",
        "--allow-code",
        "--jobs",
        2,
        "--set",
        "sweep.options.limit=[9, 0.5]",
        "--out",
        "study",
    )
    _, err = cli(*command, status=2)
    assert " with options.limit = 0.5: node T1 " in err
    assert "AssertionError: unlucky (at mine.py:7)" in err
    _, again = cli(*printed_command(err, "repeat it with: "), "--out", "run", status=2)
    assert "unlucky" in again
    assert len(pd.read_csv("run/log.partial.csv")) == 4
    assert not Path("run/log.csv").exists()


@pytest.mark.slow
def test_a_study_can_count_such_trials_and_go_on(cli):
    cli(
        "run", "my file.toml", "--allow-code", "--set", "sweep.options.limit=[9, 0.5]", "--out", "study", "--keep-going"
    )
    clean, unlucky = pd.read_csv("study/summary.csv")["failed"]
    assert clean == 0 < unlucky < 6


def test_simulate_explains_on_request(cli):
    out, _ = cli("simulate", "my file.toml", "--allow-code", "--set", "channel.loss=1", "--explain")
    assert "T1 waits for 'answer', in script at mine.py:6" in out
