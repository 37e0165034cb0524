"""A seed keeps giving the same log. `seeded-logs.txt` has the SHA-256 of each built-in variant's first one, as CSV."""

import hashlib
from pathlib import Path

import pytest

from scenarios import builtin_scenarios
from sim.log import write_log
from tests.builtin import first_run, variants

# A later line stands in place of an earlier one whose log was wrong. Those of `tag-density` had tags receive the polls
# in the middle of which they went to sleep; every other row is as it was.
LINES = Path(__file__).with_name("seeded-logs.txt").read_text().splitlines()
DIGESTS = {label: digest for digest, _, label in (line.partition(" ") for line in LINES)}


@pytest.mark.parametrize("label", DIGESTS)
def test_a_seeded_log_has_the_released_bytes(label, tmp_path):
    write_log(first_run(label).log, tmp_path / "log.csv")
    assert hashlib.sha256((tmp_path / "log.csv").read_bytes()).hexdigest() == DIGESTS[label]


def test_every_built_in_variant_is_pinned():
    assert {label for name in builtin_scenarios() for label in variants(name)} == set(DIGESTS)
