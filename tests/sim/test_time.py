from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim import Instant
from sim.time import femto


def test_a_millisecond_is_exact_at_unix_time():
    start = Instant("1800000000.000000000000001")
    assert str(start + 1e-3) == "1800000000.001000000000001"
    assert (start + 1e-12) - start == 1e-12


@given(st.decimals(-(10**6), 10**6, places=8))
def test_a_float_counts_as_it_is_written(seconds):
    assert femto(float(seconds)) == seconds * 10**15


def test_floats_with_many_digits_count_as_written_too():
    assert femto(100.123456789012) == Decimal("100.123456789012") * 10**15


def test_instants_and_durations_do_not_mix():
    with pytest.raises(TypeError, match="instant"):
        sorted([Instant(1), 2.0])
    with pytest.raises(TypeError, match="duration"):
        Instant(1) + Instant(2)


def test_an_instant_is_formatted_with_every_digit():
    assert f"{Instant('1700000000.1234567891'):.9f} {Instant(0.5)}" == "1700000000.123456789 0.5"
