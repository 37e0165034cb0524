"""Folders in which a release left a study, finished or not."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from scenarios import load_scenario, open_study, run_study
from sim.log import InputError, TicklocWarning

HERE = Path(__file__).parent


@pytest.mark.parametrize(("name", "size"), [("unfinished-ef8451c", 2), ("unfinished-8836bf2", 4)])
def test_an_unfinished_study_resumes_from_its_parts(tmp_path, name, size):
    shutil.copytree(HERE / "studies" / name, tmp_path, dirs_exist_ok=True)
    done = []
    with pytest.warns(TicklocWarning, match="another build of tickloc ran them"):
        study = run_study(tmp_path / "scenario.toml", tmp_path, jobs=1, progress=lambda count, _: done.append(count))
    assert done == list(range(size, 33, size))
    fresh = run_study(tmp_path / "scenario.toml", jobs=1)
    assert study.summary["rmse"].to_numpy() == pytest.approx(fresh.summary["rmse"], rel=1e-4)


@pytest.mark.parametrize("name", ["format-1", "studies/online-8836bf2"])
def test_a_finished_study_is_reused_and_extends_to_the_bytes_of_a_fresh_one(tmp_path, name):
    folder = shutil.copytree(HERE / name, tmp_path / "old")
    scenario = load_scenario(folder / "scenario.toml")
    pd.testing.assert_frame_equal(
        run_study(scenario, folder, progress=pytest.fail).trials, open_study(HERE / name).trials
    )
    with pytest.raises(InputError, match="a different study"):
        run_study(scenario.changed(seed=99), folder)
    for place in (folder, tmp_path / "fresh"):
        run_study(scenario.changed(trials=6), place, jobs=1)
    assert [
        own.name for own in (tmp_path / "fresh").iterdir() if own.read_bytes() != (folder / own.name).read_bytes()
    ] == []
