import allantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import mtie, tdev
from scenarios import load_scenario, run_study
from sim.log import InputError


@given(st.lists(st.floats(-1, 1), min_size=2, max_size=30), st.integers(1, 29))
def test_mtie_is_the_widest_span_of_any_window(errors, steps):
    spans = [np.ptp(errors[start : start + steps + 1]) for start in range(len(errors) - steps)]
    assert mtie(errors, 0.5, [steps / 2]).tolist() == [max(spans)] if spans else mtie(errors, 0.5, [steps / 2]).empty


def test_tdev_of_white_noise_falls_as_the_root_of_tau_and_ignores_a_line():
    errors = np.random.default_rng(0).normal(0, 1e-9, 100_000) + 1e-10 * np.arange(100_000)
    assert tdev(errors, 1, [1, 4, 16]).tolist() == pytest.approx([1e-9, 5e-10, 2.5e-10], rel=0.03)


def test_a_studys_mtie_and_tdev_are_those_of_allantools():
    scenario = load_scenario("gptp", {"trials": 1, "duration": 12, "layout.tags": 2, "sample_interval": 0.01})
    rows, errors = run_study(scenario, jobs=1).stability, scenario.simulate().time_errors.loc[5:]
    for name in ("mtie", "tdev"):
        own = rows[rows["quantity"] == name]
        peer = [
            getattr(allantools, name)(errors[node].to_numpy(), 100, taus=own["tau"].to_numpy())[1] for node in errors
        ]
        assert len(own) >= 8
        assert own["worst"].tolist() == pytest.approx(np.max(peer, axis=0), rel=1e-9, abs=0)
        assert own["rms"].tolist() == pytest.approx(np.sqrt(np.mean(np.square(peer), axis=0)), rel=1e-9, abs=0)


def test_missing_ends_are_passed_over_and_a_gap_is_refused():
    assert mtie([np.nan, 1, 4, 2, np.nan], 1).to_dict() == {1: 3, 2: 3}
    with pytest.raises(InputError, match="a gap"):
        tdev([1, np.nan, 2], 1)
