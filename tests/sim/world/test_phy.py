"""Airtimes against the figures that IEEE 802.15.4 tabulates, in nanoseconds."""

import math
from itertools import product

import pytest

from sim import Channel, Energy, Phy, ScriptError, network, simulate
from sim.log import InputError

PREAMBLE_SYMBOL = {4e6: 3974.36, 16e6: 993.59, 64e6: 1017.63}
DATA_BIT = {110e3: 8205.13, 850e3: 1025.64, 1.7e6: 512.82, 6.8e6: 128.21, 27e6: 32.05}
MODES = [(prf, rate) for prf, rate in product(PREAMBLE_SYMBOL, DATA_BIT) if rate != (27e6 if prf == 4e6 else 1.7e6)]


@pytest.mark.parametrize(("prf", "rate"), MODES)
def test_uwb_frames_are_as_long_as_the_standard_says(prf, rate):
    for symbols, size in product((16, 64, 128, 1024, 4096), (0, 12, 41, 42, 127)):
        shape = Phy(standard="uwb", bit_rate=rate, prf=prf, preamble_symbols=symbols).shape(size)
        header = 21 * DATA_BIT[110e3 if rate == 110e3 else 850e3]
        data = (8 * size + 48 * math.ceil(8 * size / 330)) * DATA_BIT[rate]
        assert shape.preamble * 1e9 == pytest.approx(
            (symbols + (64 if rate == 110e3 else 8)) * PREAMBLE_SYMBOL[prf], rel=1e-4
        )
        assert shape.airtime * 1e9 == pytest.approx(header + data, rel=1e-4)


@pytest.mark.parametrize(
    ("channel", "microseconds"),
    [
        ({"phy": "uwb", "size": 12}, 178.4),
        ({"phy": "802.15.4"}, 4256),
        ({"phy": "802.15.4", "size": 5}, 352),
        ({"phy": {"bit_rate": 80}, "size": 10, "preamble": 0.5}, 1.5e6),
    ],
)
def test_well_known_frames_take_their_time_and_their_energy(channel, microseconds):
    graph, energy = network({"A": (0, 0)}, {"T": (0, 0)}), Energy(voltage=1, send=1, listen=0)
    run = simulate(graph, {"A": lambda node: node.send()}, channel=channel, energy=energy)
    (sent,) = run.truth.transmissions.itertuples()
    assert sent.time == float(run.log["time"][0]) == pytest.approx(Channel(**channel).shape().preamble)
    assert sent.time + sent.airtime == run.energy["sending"]["A"] == pytest.approx(microseconds * 1e-6, rel=1e-3)


def test_each_frame_can_have_its_own_size():
    def script(node):
        for size in (None, 3, 100):
            yield node.send(size=size)

    graph = network({"A": (0, 0)}, {"T": (0, 0)})
    run = simulate(graph, {"A": script}, channel=Channel(phy="802.15.4", size=20))
    assert run.truth.transmissions["airtime"].tolist() == pytest.approx([672e-6, 128e-6, 3232e-6])
    with pytest.raises(ScriptError, match="only with a phy"):
        simulate(graph, {"A": script})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"phy": "wifi"}, "uwb"),
        ({"phy": {"standard": "uwb", "prf": 64}}, "prf is in hertz"),
        ({"phy": {"standard": "uwb", "bit_rate": 1e6}}, "one of 110e3, 850e3"),
        ({"phy": {"standard": "802.15.4", "prf": 16e6}}, "is for UWB"),
        ({"phy": {}}, "bit_rate"),
        ({"phy": "802.15.4", "size": 128}, "from 0 to 127"),
        ({"phy": "uwb", "airtime": 1e-3}, "the phy gives a frame's airtime"),
        ({"phy": "uwb", "preamble": 1e-3}, "the phy gives a frame's preamble"),
        ({"size": 12}, "only with a phy"),
        ({"preamble": 1e-4, "acquisition": 2e-4}, "make it no longer"),
        ({"late": "drop"}, "fail"),
    ],
)
def test_bad_settings_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Channel(**keys)
