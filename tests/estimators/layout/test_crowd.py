import numpy as np
import pytest

from estimators import estimate
from estimators.layout import placing
from sim.utilities.progress import reporting_to
from tests.estimators.worlds import crowd
from tests.helpers import miss


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.slow
def test_a_crowd_gets_the_places_that_its_nodes_get_one_by_one(robust, monkeypatch):
    run = crowd(12, robust=robust)
    together = estimate(run.log, run.site).to_frame()
    monkeypatch.setattr(placing, "_CROWD", np.inf)
    columns = ["x", "y", "x_sigma", "y_sigma"]
    assert together[columns].to_numpy() == pytest.approx(estimate(run.log, run.site).to_frame()[columns], abs=1e-3)


def test_each_of_many_senders_is_placed_with_an_honest_deviation_and_the_work_is_counted():
    run, steps = crowd(150), []
    with reporting_to(lambda *step: steps.append(step)):
        found = estimate(run.log, run.site)
    sizes = [miss(found, run, f"T{n}") ** 2 / found.nodes[f"T{n}"].position_covariance.trace() for n in range(150)]
    assert np.mean(sizes) == pytest.approx(1, abs=0.3)
    assert [step[1:] for step in steps if step[0] == "placing nodes"] == [(done, 150) for done in range(150)]


def test_the_command_shows_progress_only_when_the_work_is_long(cli, monkeypatch, tmp_path):
    crowd(12).save(tmp_path)
    monkeypatch.setattr("scenarios.cli.display._QUIET_SECONDS", np.inf)
    assert not cli("estimate", "log.csv", "--site", "site.toml")[1]
    monkeypatch.setattr("scenarios.cli.display._QUIET_SECONDS", 0.0)
    assert "placing nodes: 12 of 12" in cli("estimate", "log.csv", "--site", "site.toml")[1]
