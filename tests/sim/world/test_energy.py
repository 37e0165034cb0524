import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim import Energy, simulate
from sim.log import InputError
from tests.helpers import pair

ENERGY = Energy(voltage=3, send=0.07, listen=0.12, sleep=2e-6, nodes={"b": {"voltage": 5, "listen": 0.1}})


def test_energy_is_the_sum_by_hand():
    def tag(node):
        for _ in range(4):
            node.listen()
            yield node.send("poll", airtime=0.002)
            yield node.sleep(0.008)
            node.listen(False)
            node.report(position=(0, 0))
            yield node.sleep(0.99)

    table = simulate(pair(b={"joins": 1, "fails": 3.5}), {"a": tag}, 10, energy=ENERGY).energy
    joules = 3 * (0.008 * 0.07 + 0.032 * 0.12 + 9.96 * 2e-6)
    assert table.loc["a"].tolist() == pytest.approx([0.008, 0.032, 9.96, joules, 4, joules / 4], rel=1e-12)
    assert table.loc["b"].tolist() == pytest.approx([0, 2.5, 0, 5 * 2.5 * 0.1, 0, np.nan], nan_ok=True)


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans(), st.integers(0, 5)), max_size=10))
def test_the_states_are_those_of_a_count_by_the_second(steps):
    def script(node):
        for wait, listens, airtime in steps:
            yield node.sleep(wait)
            node.listen(listens)
            node.send(airtime=airtime)

    on, sending, now = np.ones(20, dtype=bool), np.zeros(20, dtype=bool), 0
    for wait, listens, airtime in steps:
        now += wait
        on[now:], sending[now : now + airtime] = listens, True
    found = simulate(pair(), {"a": script}, 20, energy=ENERGY).energy.loc["a"]
    assert found.tolist()[:3] == [sending.sum(), (on & ~sending).sum(), (~on & ~sending).sum()]


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="counted no energy"):
        _ = simulate(pair(), lambda node: None).energy
    with pytest.raises(InputError, match="energy: listen: missing"):
        simulate(pair(), lambda node: None, energy={"voltage": 3, "send": 1})
    assert "set an airtime" in simulate(pair(), lambda node: node.send(), energy=ENERGY).warnings[0]
