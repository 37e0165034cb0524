from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import formulas


def test_case_1_elapsed_ticks_across_a_wrap():
    assert formulas.single_sided(formulas.elapsed(62901862, 1099510627776, 2**40), 63897600) == 2131


def test_case_2_elapsed_seconds_across_an_era():
    outward = formulas.elapsed(Decimal("0.005"), Decimal("4294967295.990"), 2**32)
    assert formulas.clock_offset(outward, Decimal("0.005")) == pytest.approx(0.005)


@given(st.integers(0, 10**5), st.integers(10**6, 10**11), st.integers(10**6, 10**11))
def test_the_double_sided_formula_loses_nothing_to_large_products(flight, first, second):
    ra, db, rb, da = 2 * flight + first + 7, first, 2 * flight + second - 3, second
    assert formulas.double_sided(ra, db, rb, da) == pytest.approx(
        float(Fraction(ra * rb - da * db, ra + rb + da + db)), rel=1e-12
    )
