"""The types of the columns that programs are handed, and what code written for each release does with `offset`."""

import io
import math
import pickle
import warnings
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from estimators import estimate, exchange_ranges, sync, track
from scenarios import load_scenario, run_study
from sim import Clock, network, simulate
from sim.log import TicklocWarning, exchange_view, link_view
from sim.protocols import all_to_all, pulse_sync, single_sided
from tests.departures.readings import KINDS

EXACT = pd.ArrowDtype(pa.decimal128(30, 15))


def room(origin, protocol, sigma=1e-10):
    graph = network({"A": (0, 0), "B": (30, 0), "C": (30, 20), "D": (0, 20)}, {"T": (11, 8)})
    graph.nodes["T"]["clock"] = Clock(skew_spread=2e-5, rx_sigma=sigma)
    return simulate(graph, protocol, 2, options={"period": 0.2}, clock=Clock(origin=origin, rx_sigma=sigma))


@cache
def tables(origin, sigma=1e-10):
    run, ranging = room(origin, all_to_all, sigma), room(origin, single_sided, sigma)
    return {
        "estimate": estimate(run.log, run.site).to_frame(),
        "track": track(run.log, run.site),
        "sync": sync(run.log, run.site).to_frame(),
        "exchange_ranges": exchange_ranges(ranging.log, ranging.site),
    }


def column_types():
    run, study = room(0.0, single_sided), run_study(load_scenario("paper", {"trials": 2}), jobs=1)
    found = tables(100.0) | {"log": run.log, "link_view": link_view(run.log), "exchange_view": exchange_view(run.log)}
    found |= {"reports": run.reports, "receptions": run.truth.receptions, "transmissions": run.truth.transmissions}
    sensing = load_scenario("robot-swarm", {"duration": 1}).simulate()
    found |= {
        "log with readings": sensing.log,
        "track of readings": track(*KINDS["odometry"](np.random.default_rng(0))[1:3]),
    }
    found["console"] = run.console
    events, options = [{"at": 10, "action": "off", "nodes": ["A"]}], {"period": 1, "elect": True}
    changing = simulate(network({"A": (0, 0)}, {"T": (1, 0)}), pulse_sync, 20, options=options, events=events)
    found |= {"agreement": changing.agreement, "events": changing.events, "recovery": changing.recovery(1e-6)}
    found |= {"residuals": estimate(run.log, run.site).residuals(), "stability": sync(run.log, run.site).stability()}
    found |= {name: getattr(study, name) for name in ("trials", "summary", "comparison", "costs")}
    # What pandas calls text depends on its version.
    texts = {"str": "text", "object": "text"}
    return {
        name: [f"{column}={texts.get(str(kind), kind)}".replace(" ", "") for column, kind in table.dtypes.items()]
        for name, table in found.items()
    }


def test_every_released_column_is_in_its_place_and_has_its_type():
    today = column_types()
    for line in (Path(__file__).parent / "columns.txt").read_text().splitlines():
        name, _, listed = line.partition(": ")
        assert today[name][: len(listed.split())] == listed.split()


@pytest.mark.parametrize(("origin", "sigma"), [(3600.0, 1e-10), (86_400.0, 3e-9)])
def test_offsets_are_floats_while_those_are_good_to_a_tenth_of_the_deviation(origin, sigma):
    assert {str(table["offset"].dtype) for table in tables(origin, sigma).values()} == {"float64"}


@pytest.fixture(params=["estimate", "track", "sync", "exchange_ranges"])
def table(request):
    return tables(1.8e9)[request.param].dropna(subset="offset")


def test_code_for_floats_works_on_offsets_of_decades(table):
    offsets = table["offset"]
    plain = pd.Series([float(own) for own in offsets], offsets.index)
    for use in (
        np.isfinite,
        np.abs,
        np.sum,
        np.median,
        np.asarray,
        lambda own: np.polyfit(range(len(own)), own, 1),
        lambda own: np.interp(0.5, range(len(own)), own),
        lambda own: np.sqrt(own.abs()),
        lambda own: np.isclose(own, 0.5),
        lambda own: np.where(own > 0.5, own, 0.0),
        lambda own: np.ones(len(own)) - own,
        lambda own: np.ones(len(own)) + own.to_numpy(),
        lambda own: own - plain,
        lambda own: plain - own,
        lambda own: own * 1e9,
        lambda own: own * 10**9,
        lambda own: own / 2,
        lambda own: own**2,
        lambda own: own.diff() * 0.5,
        lambda own: (own - own.iloc[0]) * 0.5,
        lambda own: (own - own.mean()).abs().max() * 0.5,
        lambda own: own.std() * 0.5,
        lambda own: own.quantile(0.5) * 0.5,
        lambda own: own.to_frame("offset").assign(x=1.0).describe()["x"],
        lambda own: own.iloc[-1] - 0.5,
        lambda own: np.float64(0.5) - own.iloc[-1],
        lambda own: np.isfinite(own.iloc[-1]) and math.isfinite(own.iloc[-1]),
        lambda own: [0.5 * abs(value) for value in own],
        lambda own: [row.offset + 0.5 for row in own.to_frame("offset").itertuples()],
        lambda own: pd.concat([own, own]).sort_values().to_numpy() + 0.5,
        lambda own: pickle.loads(pickle.dumps(own)).iloc[0] + 0.5,
    ):
        found, expected = (np.array(use(own), dtype=float, ndmin=1) for own in (offsets, plain))
        assert found == pytest.approx(expected, rel=1e-12, abs=1e-5, nan_ok=True)


def test_code_for_decimals_works_on_them_and_loses_no_digit(table):
    offsets = table["offset"]
    exact = pa.array(offsets).to_pylist()
    assert offsets.dtype == EXACT
    assert any(Decimal(float(own)) != own for own in exact)
    assert offsets.tolist() == offsets.to_numpy(object).tolist() == exact
    assert isinstance(offsets.iloc[-1], Decimal)
    assert (offsets - exact[-1]).tolist() == [own - exact[-1] for own in exact]
    assert (offsets + 1_800_000_000).tolist() == [own + 1_800_000_000 for own in exact]
    assert (offsets + 1.8e9).tolist() == [float(own + 1_800_000_000) for own in exact]
    assert pd.read_csv(io.StringIO(table.to_csv()), converters={"offset": Decimal})["offset"].tolist() == exact
    assert pd.read_parquet(io.BytesIO(table.to_parquet()))["offset"].tolist() == exact


def test_offsets_are_rounded_only_with_a_warning():
    offsets = tables(1.8e9)["track"]["offset"]
    with pytest.warns(TicklocWarning, match="rounded to 2e-07 s as floats"):
        np.asarray(offsets)
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(offsets).any()
        assert np.nanmax(np.abs(np.asarray(offsets - offsets.iloc[-1]))) < 1e-4
