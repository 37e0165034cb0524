from decimal import Decimal

import pyarrow as pa
import pytest

from sim.log.text.cells import seconds
from sim.log.text.table import table_of


@pytest.mark.parametrize(("unit", "power"), [("s", 0), ("ms", 3), ("us", 6), ("ns", 9), ("ps", 12), ("fs", 15)])
@pytest.mark.parametrize("beside", ["7", "7e0"], ids=["cast", "cell by cell"])
def test_stamps_in_any_unit_are_exact_to_the_femtosecond(unit, power, beside):
    finest = "1234567890." + "123456789012345"[: 15 - power]
    cells = [finest, "-" + finest, "+3", "007", beside]
    found = seconds(table_of({"t": pa.array(cells)}), "t", unit).to_pylist()
    assert found == [Decimal(cell) / 10**power for cell in cells]
