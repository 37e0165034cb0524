"""What a release offered, or wrote, keeps working."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import typer

from estimators import estimate
from scenarios import load_scenario, open_study, run_study
from scenarios.cli import app
from sim.log import read_log

HERE = Path(__file__).parent
PACKAGES = ["sim", "sim.log", "sim.protocols", "estimators", "estimators.formulas", "scenarios", "scenarios.plots"]


def interface():
    """Each public function, class, method and command, with its arguments in order."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            entry = getattr(package, name)
            members = vars(entry).items() if inspect.isclass(entry) else ()
            for suffix, own in [("", entry), *((f".{key}", own) for key, own in members if key[0] != "_")]:
                if "model_" not in suffix:
                    found[f"{package.__name__}.{name}{suffix}"] = arguments(own)
    commands = typer.main.get_command(app).commands
    for name, command in (
        commands | {f"firmware {key}": own for key, own in commands["firmware"].commands.items()}
    ).items():
        found[f"tickloc {name}"] = [parameter.opts[0] for parameter in command.params]
    return found


def arguments(entry):
    if hasattr(entry, "model_fields"):
        return list(entry.model_fields)
    try:
        return [name for name in inspect.signature(entry).parameters if name[0] != "_"]
    except (TypeError, ValueError):
        return []


def test_every_released_name_and_argument_is_still_there_in_its_place():
    today = interface()
    for line in (HERE / "interface.txt").read_text().splitlines():
        name, _, listed = line.partition(":")
        assert today[name][: len(listed.split())] == listed.split()


@pytest.mark.parametrize("folder", sorted(HERE.glob("format-*")), ids=lambda folder: folder.name)
def test_released_files_open_whole(folder):
    log = read_log(folder / "log.csv")
    assert log.to_csv() == read_log(folder / "log.parquet").to_csv()
    true = json.loads((folder / "truth.json").read_text())["nodes"]["T1"]
    assert estimate(log, folder / "site.toml").nodes["T1"].position == pytest.approx(true["position"], abs=0.1)
    assert len(load_scenario(folder / "scenario.toml").simulate().log) == len(log)
    study = open_study(folder)
    stored = pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(study.summary.iloc[:, : stored.shape[1]], stored, check_dtype=False)


@pytest.mark.parametrize("folder", sorted(HERE.glob("format-*")), ids=lambda folder: folder.name)
def test_a_released_study_is_still_the_same_study(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    study = run_study(tmp_path / "scenario.toml", tmp_path, progress=pytest.fail)
    pd.testing.assert_frame_equal(study.trials, pd.read_parquet(folder / "trials.parquet"))
