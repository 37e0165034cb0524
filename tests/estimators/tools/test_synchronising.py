from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from estimators import UndeterminedError, bound, estimate, sync, track
from sim import Channel, Clock, network, simulate
from sim.log import InputError, Site, TicklocWarning, link_view, read_log, write_log, write_site
from sim.protocols import all_to_all, beacons
from tests import queues
from tests.helpers import ANCHORS, LIGHT, TAG, exchange, one_tag


def chat(duration=3, protocol=all_to_all, **more):
    clock = Clock(preset="dw1000", skew_spread=1e-5, offset_spread=1e-3)
    return simulate(network(ANCHORS, {"T": TAG}), protocol, duration, clock=clock, options={"period": 0.1}, **more)


def test_a_straight_clock_gets_the_line_and_the_deviations_of_least_squares():
    made = queues.exchanges(0, 100, walk=0, noise=1e-6, waits=lambda rng, count: np.zeros((2, count)))
    found = sync(made.log(), Site(speed=LIGHT, reference="M", stamps={"rx_sigma": 1e-6}, model={"wander": "none"}))
    table, (t1, t2, t3, t4) = found.to_frame(), made.stamps.T
    assert list(table) == ["node", "time", "offset", "offset_sigma", "skew", "skew_sigma"]
    own = np.column_stack((t2, t3)).ravel()
    design = np.column_stack((np.ones(200), own, np.tile([1, -1], 100)))
    best = np.linalg.lstsq(design, np.column_stack((t2 - t1, t3 - t4)).ravel())[0]
    covariance = np.linalg.inv(design.T @ design) * 1e-12
    assert table["offset"].to_numpy() == pytest.approx(design[:, :2] @ best[:2], abs=1e-11)
    assert (table["time"] + table["offset"]).to_numpy() == pytest.approx(own, abs=1e-11)
    expected = np.einsum("ia,ab,ib->i", design[:, :2], covariance[:2, :2], design[:, :2]) ** 0.5
    assert table["offset_sigma"].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert table["skew"].to_numpy() == pytest.approx(1 / (1 - best[1]), abs=1e-12)
    assert table["skew_sigma"].to_numpy() == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)
    assert found.delays()["delay"].item() == pytest.approx(best[2], abs=1e-11)


@pytest.mark.slow
def test_the_least_delays_beat_least_squares_and_the_waits_are_reported():
    made = queues.exchanges(1, 400, walk=1e-7)
    found = sync(made.log(), queues.network_site())
    table, (delay,) = found.to_frame(), found.delays().itertuples()
    error = table["offset"] - np.interp(table["time"], made.times, made.offsets)
    assert (
        2 * np.mean(error**2) ** 0.5 < np.mean(queues.errors(made, queues.network_site(queueing=False))[0] ** 2) ** 0.5
    )
    rate_error = table["skew"] - 1 - np.interp(table["time"], made.times, made.rates)
    assert 0.4 < np.mean((rate_error / table["skew_sigma"]) ** 2) ** 0.5 < 1.7
    assert abs(delay.delay - queues.LEAST) < 3 * delay.sigma < 2e-6
    assert [delay.wait_ab, delay.wait_ba] == pytest.approx([queues.WAIT] * 2, rel=0.15)
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("case", queues.WANDERING)
def test_it_is_at_least_as_good_as_the_best_windows_minimum_with_honest_deviations(case):
    own, baseline, coverage = queues.score(range(4), **queues.WANDERING[case])
    assert own <= baseline
    assert 0.9 <= coverage < 0.995


@pytest.mark.slow
def test_several_queues_with_uneven_loads_are_warned_of_and_still_beat_the_minimum():
    with pytest.warns(TicklocWarning, match="few messages from M to S come near their minimum delay"):
        own, baseline, _ = queues.score(range(3), waits=queues.gamma(2.0, 0.5))
    assert own <= baseline


@pytest.mark.slow
def test_stamps_that_come_too_early_are_named_or_with_robust_passed_over():
    made = queues.exchanges(0, waits=queues.early)
    with pytest.warns(TicklocWarning, match="sooner than the minimum delay allows; set robust"):
        queues.errors(made, queues.network_site())
    assert np.abs(queues.errors(made, queues.network_site(robust=True))[0]).max() < 1e-6


def test_a_changed_route_and_a_wander_that_the_site_denies_do_not_pass_for_load():
    made = queues.exchanges(0, 600)
    made.stamps[300:, 1::2] += 3e-5
    denied = queues.exchanges(0, 600, walk=1e-6).log(), queues.network_site(wander="none")
    for log, site in ((made.log(), queues.network_site()), denied):
        assert "for long stretches no message" in " ".join(sync(log, site).warnings)


def test_too_few_messages_for_waits_are_said_to_be():
    assert "too few messages to show" in sync(queues.exchanges(0, 5).log(), queues.network_site()).warnings[-1]


@pytest.mark.parametrize("protocol", [all_to_all, beacons])
def test_wandering_radios_among_anchors_are_followed_though_the_tag_may_only_listen(protocol):
    run = chat(protocol=protocol)
    table = sync(run.log, run.site.changed(model={"link_sigma": 0, "delay_sigma": 0})).to_frame()
    assert set(table["node"]) == {"A", "B", "C", "D", "T"}
    for name, own in table.groupby("node"):
        true = run.truth.clock_error(name, run.truth.true_time(own["time"]))
        # Each counter woke at a reading of its own.
        error = own["offset"].to_numpy(float) - true
        assert error.std() < min(2 * own["offset_sigma"].median(), 1.5e-10)


def test_a_rewritten_log_is_on_one_clock_and_keeps_its_columns(tmp_path):
    run = chat()
    write_log(sync(run.log, run.site).rewritten(), tmp_path / "log.csv")
    log = read_log(tmp_path / "log.csv")
    assert list(log) == [name.replace("ticks", "time") for name in run.log]
    places, links = ANCHORS | {"T": TAG}, link_view(log)
    assert len(links) == len(link_view(run.log))
    true = [
        np.linalg.norm(np.subtract(places[a], places[b]))
        for a, b in zip(links["sender"], links["receiver"], strict=True)
    ]
    assert (links["heard"] - links["sent"]).to_numpy(float) * LIGHT == pytest.approx(true, abs=0.25)


def test_stamps_without_a_path_to_the_reference_are_left_out_of_a_rewritten_log_with_a_warning():
    run = one_tag(sigma=1e-10)
    apart = exchange([0.0, 1.0, 2.0, 3.0]).assign(message=lambda log: log["message"] + 10_000)
    log = pd.concat([run.log.astype({"time": float, "node": str}), apart], ignore_index=True)
    found = sync(log, run.site)
    assert "the clocks of a, b are not determined" in " ".join(found.warnings)
    with pytest.warns(TicklocWarning, match="4 rows of a, b cannot be put"):
        assert len(found.rewritten()) == len(run.log)


def test_one_direction_gives_a_skew_and_no_offset_and_one_message_nothing():
    log, site = queues.exchanges(0, 50, walk=0).log(), Site(speed=LIGHT, reference="M")
    found = sync(log[log["message"] % 2 == 0], site)
    assert found.to_frame()["offset"].isna().all()
    assert found.to_frame()["skew"].to_numpy() == pytest.approx(1 + 2e-5, abs=1e-5)
    assert "one direction only" in found.warnings[-1]
    with pytest.raises(UndeterminedError, match="too few"):
        sync(log[:2], site)


def test_the_command_keeps_an_offset_of_fifty_years_exact_in_every_output(cli):
    offset, lines = 1612345000_123456789, ["message,node,event,time"]
    noise = np.random.default_rng(0).normal(0, 4, 80).round().astype(int).tolist()
    for number in range(80):
        a, b = "MS" if number % 2 == 0 else "SM"
        for node, event, ns in ((a, "tx", 0), (b, "rx", 2000 + noise[number])):
            stamp = Decimal(ns + number * 62_500_000 + offset * (node == "S")).scaleb(-9)
            lines.append(f"{number},{node},{event},{stamp:f}")
    with open("log.csv", "w") as file:
        file.write("\n".join(lines))
    write_site(Site(speed=2e8, reference="M"), "site.toml")
    inputs = ("log.csv", "--site", "site.toml")

    out, _ = cli("sync", *inputs, "--out", "clocks.csv", "--plot", "clocks.svg", "--rewrite", "one.parquet")
    for text in pd.read_csv("clocks.csv", dtype=str)["offset"]:
        assert abs(Decimal(text).scaleb(9) - offset) < 5
    assert read_log("one.parquet")["time"].max() < 5
    with open("clocks.svg", encoding="utf-8") as picture:
        assert "TDEV" in picture.read()
    for shown in (out, cli("estimate", *inputs)[0], cli("ranges", *inputs)[0]):
        assert "1612345000.1234567" in shown
        assert "µs" in shown
        assert " m " not in shown
    assert "1612345000.1234567" in cli("estimate", *inputs, "--json")[0]
    assert "a file of its own" in cli("sync", *inputs, "--out", "a.csv", "--rewrite", "a.csv", status=2)[1]
    assert "log.csv" in cli("sync", *inputs, "--rewrite", "log.csv", status=2)[1]


def test_stability_is_that_of_the_true_clock_where_the_log_can_tell():
    made = queues.exchanges(0, 600, walk=1e-7, waits=lambda rng, count: np.zeros((2, count)))
    last = sync(made.log(), queues.network_site(queueing=False)).stability().iloc[-1]
    true = made.offsets - np.polynomial.Polynomial.fit(made.times, made.offsets, 1)(made.times)
    windows = np.lib.stride_tricks.sliding_window_view(true, round(last["tau"] / made.times[1]))
    assert last["mtie"] == pytest.approx(np.ptp(windows, axis=1).max(), rel=0.05)


@pytest.mark.slow
def test_estimate_bound_and_track_allow_for_queues_too():
    waits = Channel(delay={"distribution": "exponential", "mean": 3e-9})
    run = one_tag(all_to_all, sigma=1.5e-10, duration=15, channel=waits, options={"period": 0.1})
    site = run.site.changed(model={"queueing": True})
    found, best = (
        estimate(run.log, site),
        bound(run.log, site, {"T": TAG}).nodes["T"].position_covariance.trace() ** 0.5,
    )
    assert not found.warnings
    assert np.linalg.norm(found.nodes["T"].position - TAG) < 3 * best < 0.06
    # Each link is 0.9 m late on average.
    for smooth, most in ((False, 0.25), (True, 0.06)):
        assert (
            np.mean(((track(run.log, site, smooth=smooth)[["x", "y"]].to_numpy() - TAG) ** 2).sum(axis=1)) ** 0.5 < most
        )


def exchanges_with(jitter, noise, master=lambda time: time):
    """One exchange a second with a reply after a millisecond. `jitter` is the slave's own phase in each second."""
    rng, rows = np.random.default_rng(1), []
    for second, phase in enumerate(jitter):
        clocks = {"M": master, "S": lambda time, phase=phase: time * (1 + 1e-6) + phase}
        for number, (a, b, time) in enumerate([("M", "S", second), ("S", "M", second + 1e-3)], 2 * second):
            rows += [
                (number, a, "tx", clocks[a](time)),
                (number, b, "rx", clocks[b](time + 5e-6) + rng.normal(0, noise)),
            ]
    return pd.DataFrame(rows, columns=["message", "node", "event", "time"]), Site(speed=299_792_458, reference="M")


def test_a_sawtooth_in_the_phase_is_followed_as_closely_as_by_the_two_way_offset():
    jitter = np.random.default_rng(0).uniform(-3.5e-9, 3.5e-9, 150)
    table = sync(*exchanges_with(jitter, 1e-10)).to_frame()
    errors = table["offset"] - 1e-6 * table["time"] - jitter.repeat(2)
    assert np.sqrt(np.mean(errors**2)) < 1.2 * 1e-10 / 2**0.5
    assert np.mean(errors.abs() < 2 * table["offset_sigma"]) > 0.9


def test_noise_of_the_stamps_is_still_smoothed_away():
    table = sync(*exchanges_with(np.zeros(150), 2e-9)).to_frame()
    assert np.sqrt(np.mean((table["offset"] - 1e-6 * table["time"]) ** 2)) < 5e-10


def test_a_master_that_jumps_draws_advice_that_works_without_anchors():
    log, site = exchanges_with(np.zeros(180), 2e-8, master=lambda time: time + 0.1 * (time > 99.9))
    try:
        (said,) = sync(log, site).warnings
    except InputError as error:
        said = str(error)
    assert "near message 200" in said
    assert "split the log there" in said
    assert "track" not in said
    last = sync(log[log["message"] >= 200], site).to_frame()["offset"].iloc[-1]
    assert last == pytest.approx(179e-6 - 0.1, abs=5e-8)
