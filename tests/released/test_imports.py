"""The names of `import tickloc`, and the module paths that released protocols and examples import."""

import importlib
from pathlib import Path

import pytest

from sim.log import InputError, Site

LINES = (Path(__file__).parent / "imports.txt").read_text().splitlines()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition(":")[0])
def test_every_released_import_works(line):
    module, _, names = line.partition(":")
    assert [name for name in names.split() if not hasattr(importlib.import_module(module), name)] == []


def test_every_released_key_of_the_stamps_is_taken():
    stamps = {"rx_sigma": 1e-10, "tx_sigma": 0, "tick_rate": 1000, "counter_bits": 32, "adapt_noise": True}
    assert Site(speed=1, reference="A", stamps=stamps).stamps.stated() == stamps


def test_an_old_path_gives_the_same_classes():
    assert importlib.import_module("sim.log.base.errors").InputError is InputError
