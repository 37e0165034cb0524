import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from estimators import calibrate, estimate, track
from sim.log import InputError, read_log, read_site, write_site
from tests.real import figures, moving
from tests.real.sites import SPEED, data, nesl_positions, nesl_site


@pytest.mark.slow
def test_nesl_nodes_left_out_in_turn_beat_the_baseline_with_honest_uncertainty():
    results = {name: figures.left_out(name) for name in nesl_positions()}
    assert np.median([result.error for result in results.values()]) <= 0.075
    for name, (found, error, sigma, _, _) in results.items():
        assert error < 2.5 * sigma
        node = found.nodes[name]
        nearest = min(np.linalg.norm(place - nesl_positions()[name]) for place in (node.position, *node.alternatives))
        assert nearest < 1


def test_the_papers_model_on_a_long_real_log_warns_and_says_what_to_change():
    found = estimate(data("nesl/static.csv"), nesl_site("4"), "two-step")
    assert not found.fit.good
    assert any("does not fit" in note and "use method 'ml'" in note for note in found.warnings)


def test_calibration_finds_the_known_antenna_delay():
    delays = calibrate(data("nesl/static.csv"), nesl_site()).delays
    assert 2 * SPEED * np.median(list(delays.values())) == pytest.approx(0.72, abs=0.1)


@pytest.mark.slow
def test_a_converted_log_gives_the_same_estimate(cli):
    write_site(nesl_site("5"), "site.toml")
    cli("convert", data("nesl/static.csv"), "--site", "site.toml", "--out", "log.csv")
    assert list(read_log("log.csv").columns[:4]) == ["message", "node", "event", "ticks"]
    assert estimate("log.csv", "site.toml").nodes["5"].position == pytest.approx(
        figures.left_out("5")[0].nodes["5"].position
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", moving.HELD)
def test_the_moving_node_is_tracked_at_least_as_well_as_by_the_range_filter(name):
    done, (theirs, theirs_smoothed) = moving.replayed(name), moving.baseline(name)
    filtered, smoothed = (moving.errors(name, done.table(smooth)) for smooth in (False, True))
    rows = moving.case(name).rows
    assert np.ptp(done.table(False)["host_time"]) > np.ptp(rows[0][rows[1].astype(str) == moving.WALKER]) - 1
    assert smoothed.median <= filtered.median <= theirs.median
    assert smoothed.tail <= filtered.tail <= theirs.tail
    assert smoothed.median <= theirs_smoothed.median
    assert moving.LEAST_COVERAGE <= filtered.coverage <= moving.MOST_COVERAGE
    assert smoothed.coverage >= moving.LEAST_COVERAGE
    if smoothed.coverage > moving.MOST_COVERAGE and name in moving.TOO_WIDE:
        pytest.xfail(f"the smoother's regions hold {smoothed.coverage:.1%}, as docs/topics/real-data.md says")
    assert smoothed.coverage <= moving.MOST_COVERAGE


@pytest.mark.slow
def test_a_live_tracker_beats_the_range_filter_too_though_the_tag_is_warming_up():
    ours, theirs = moving.live_walk(), moving.baseline("nesl, whole")[0]
    assert ours.median <= theirs.median
    assert ours.tail <= theirs.tail
    assert moving.LEAST_COVERAGE <= ours.coverage <= moving.MOST_COVERAGE


def test_the_range_filter_gives_its_published_figures():
    assert moving.baseline("nesl, whole")[0] == pytest.approx((0.22, 0.50, 0.94), abs=0.01)


@pytest.mark.slow
def test_starloc_is_smoothed_through_its_clock_steps_with_honest_regions():
    smoothed = moving.tracked("starloc, whole")[1]
    assert smoothed.median <= moving.baseline("starloc, whole")[1].median
    assert 0.85 <= smoothed.coverage <= 0.99


@pytest.mark.slow
def test_four_corners_at_one_height_draw_a_warning_for_each_tag():
    said = moving.tracked("starloc, corners")[2]
    assert all(any(text.startswith(f"node {tag}: its anchors are all near z") for text in said) for tag in "12")


def test_a_chirp_that_could_run_off_along_an_asymptote_does_not_bend_the_others():
    truth = pd.read_csv(data("microphones/truth.csv"), index_col="node")[1:-1]
    found = estimate(data("microphones/log.csv"), data("microphones/site.toml"))
    errors = [np.linalg.norm(found.nodes[name].position - place) for name, place in truth.iterrows()]
    assert np.median(errors) < 0.025


@pytest.mark.slow
def test_the_swarms_fast_wander_is_found_with_the_site_as_given():
    _, nodes = figures.swarm()
    assert (nodes["error"].abs() < 0.1).all()
    assert (nodes["sigma"] < 0.2).all()


@pytest.mark.slow
@pytest.mark.parametrize("passes", range(8, 13))
def test_the_swarms_nodes_are_filtered_at_rest_however_long_it_is_learnt(passes):
    fixes = track(data("swarm/log.csv"), read_site(data("swarm/site.toml")).changed(tuning={"max_passes": passes}))
    assert fixes.groupby("node").last()["x"].tolist() == pytest.approx([figures.SWARM_X] * 2, abs=0.1)
    # A wrong first velocity would take a tag metres away.
    assert (fixes["x"] - figures.SWARM_X).abs().max() < 1


def test_miluv_ranges_meet_the_baseline():
    errors, theirs = figures.miluv_range_errors()
    assert errors == pytest.approx(theirs, abs=0.002)
    assert errors.mean() == pytest.approx(0.198, abs=0.002)
    assert round(errors.std(), 3) <= 0.070


def test_miluv_listeners_meet_the_baseline():
    errors, theirs = figures.miluv_listener_errors()
    assert errors == pytest.approx(theirs, abs=0.002)
    assert abs(np.median(errors)) <= 0.075
    assert round(figures.spread(errors), 3) <= 0.116


@pytest.mark.parametrize(("metres", "uncorrected"), [(2, 2.080), (10, 10.241), (40, 40.439)])
def test_hanyang_ranges_are_corrected_for_skew_from_the_stamps(metres, uncorrected):
    plain, corrected, firmware = figures.hanyang(metres)
    assert plain == pytest.approx(uncorrected, abs=1e-3)
    assert corrected == pytest.approx(firmware, abs=0.1)


@pytest.mark.slow
def test_simulated_dw1000_clocks_are_within_a_factor_of_two_of_the_real_ones():
    real, simulated = figures.hardware_and_simulation()
    assert (np.abs(np.log2(simulated / real)) < 1).all()


@pytest.mark.parametrize("metres", [2, 10, 40])
def test_hanyang_counters_whose_wraps_cannot_be_counted_still_give_a_range(metres):
    (found,) = figures.hanyang_estimate(metres).ranges
    assert found.distance == pytest.approx(figures.hanyang(metres)[2], abs=0.1)


@pytest.mark.slow
def test_the_miluv_drone_is_tracked_through_32_bit_counters():
    errors, inside = figures.miluv_flight(smooth=False)
    assert np.median(errors) <= 0.59
    assert np.quantile(errors, 0.95) <= 1.38
    assert inside.mean() >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("passes", [9, 10])
def test_the_drones_height_settles_whether_the_passes_are_odd_or_even(passes):
    name = "miluv, first half"
    smoothed = moving.errors(name, moving.replayed(name, {"max_passes": passes}).table(smooth=True))
    assert smoothed.median <= moving.baseline(name)[1].median
    assert moving.LEAST_COVERAGE <= smoothed.coverage <= moving.MOST_COVERAGE


@pytest.mark.slow
def test_the_yaps_tag_is_tracked_from_the_vendors_export():
    fixes = figures.yaps_track()
    errors = figures.yaps_against_gps(fixes)["error"]
    assert figures.yaps_pings_without_a_fix(fixes) == 0
    assert len(errors) >= 56
    assert np.mean(errors**2) ** 0.5 <= 4.09
    assert errors.max() <= 12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fpga.csv", "ntp.log"])
def test_sync_keeps_within_what_causality_allows_and_near_the_quickest_exchanges(name):
    found = figures.synced(name)
    width, miss = found["high"] - found["low"], found["offset"] - (found["high"] + found["low"]) / 2
    assert (miss.abs() < width / 2).all()
    assert miss[width < width.quantile(0.1)].abs().median() < 0.05 * width.min()


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_most_of_the_lora_senders_are_placed(threads):
    """Rounding decides how far the hopeless ones run off, and must not decide for the others."""
    with threadpool_limits(threads):
        found = estimate(data("lora/log.csv"), data("lora/site.toml"))
    assert sum(node.position is not None for name, node in found.nodes.items() if name.startswith("D")) >= 30


def test_a_table_without_its_mapping_is_refused():
    with pytest.raises(InputError, match=r"map the columns in the site's \[table\]"):
        read_log(data("miluv/uwb_range.csv"))
