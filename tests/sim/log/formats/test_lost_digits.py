"""Formats that cannot hold what was put in them."""

import datetime
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from sim import network, simulate
from sim.log import TicklocWarning, read_log, write_log
from sim.protocols import all_to_all
from tests.helpers import program

ROWS = {"message": [0, 0], "node": ["A", "B"], "event": ["tx", "rx"]}


def said(path):
    with warnings.catch_warnings(record=True, action="always", category=TicklocWarning) as caught:
        read_log(path)
    return " ".join(str(own.message) for own in caught if own.category is TicklocWarning)


@pytest.mark.parametrize(
    ("column", "stamps", "step"),
    [
        ("time_ns", np.array([1772366400123456789, 1772366400123456889], float), "256"),
        ("time", np.array([1772366400.1234567, 1772366400.1234569]), "2.38e-07"),
        ("time", np.array([12.345678, 12.345679], np.float32), "9.54e-07"),
        ("ticks", np.array([2.0**60, 2.0**60 + 512]), "256"),
        ("time", np.array([1 / 3, 100 / 3]), None),
        ("time", np.array([1772366400.5, 1772366400.75]), None),
        ("ticks", np.array([2.0**52, 2.0**52 + 1]), None),
    ],
)
def test_floats_that_are_too_coarse_for_stamps_draw_a_warning(tmp_path, column, stamps, step):
    pd.DataFrame(ROWS | {column: stamps, "host_time": 1772366400.1234567}).to_parquet(tmp_path / "log.parquet")
    assert (
        f"may be rounded to {step}," in said(tmp_path / "log.parquet") if step else not said(tmp_path / "log.parquet")
    )


@pytest.mark.slow
def test_so_do_matlabs_doubles_and_a_workbooks_numbers_and_times(tmp_path):
    savemat(tmp_path / "log.mat", ROWS | {"time_ns": np.array([1772366400123456789, 1772366400123456889], float)})
    assert "rounded to 256" in said(tmp_path / "log.mat")
    noon = datetime.time(12, 0, 0, 123456)
    for stamp, warning in ((noon, "to the millisecond"), (1772366400.12346, "15 digits"), ("1772366400.123456789", "")):
        book = openpyxl.Workbook()
        for row in ([*ROWS, "time", "host_time"], [0, "A", "tx", stamp, noon], [0, "B", "rx", stamp, noon]):
            book.active.append(row)
        book.save(tmp_path / "log.xlsx")
        assert warning in (text := said(tmp_path / "log.xlsx"))
        assert bool(text) == bool(warning)


@pytest.mark.slow
def test_names_beyond_ascii_reach_scipy_and_octave_whole(tmp_path):
    names = ["Tür1", "节点", "tag🚀"]
    log = simulate(network({name: (x, 0) for x, name in enumerate(names)}), all_to_all, duration=2).log
    write_log(log, tmp_path / "log.mat")
    assert {own.item() for own in loadmat(tmp_path / "log.mat")["node_names"].ravel()} == set(names)
    assert read_log(tmp_path / "log.mat")["node"].tolist() == log["node"].tolist()
    script = "load log.mat; printf('%s\\n', node_names{:})"
    shown = subprocess.run(
        [program("octave-cli"), "-q", "--eval", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert set(shown.stdout.decode().split()) == set(names)
