import pytest

from sim.log import InputError
from sim.protocols import atpl, two_way


def senders(schedule):
    return "".join(slot.sender for slot in schedule.slots)


@pytest.mark.parametrize(
    ("order", "expected"), [("round-robin", "AtBtAtBt"), ("burst", "AtAtBtBt"), ("one-way-first", "ABABtttt")]
)
@pytest.mark.parametrize("protocol", [two_way, atpl])
def test_named_orders(protocol, order, expected):
    assert senders(protocol("AB", "t", messages=4, order=order)) == expected


def test_a_random_order_shuffles_the_same_messages_by_seed():
    orders = {senders(two_way("ABC", "t", order="random", seed=seed)) for seed in (1, 1, 2)}
    assert len(orders) == 2
    assert all(sorted(order) == sorted(senders(two_way("ABC", "t"))) for order in orders)


@pytest.mark.parametrize(("sends", "expected"), [("each", "AtBtAtBt"), ("burst", "AAAtBBBt"), ("end", "ABABABAt")])
def test_the_three_atpl_schedules_cost_as_much_as_two_way(sends, expected):
    assert senders(atpl("AB", "t", messages=4, sensor_sends=sends, burst_length=3)) == expected


def test_any_pattern_spacing_and_reply_delay():
    slots = two_way("A", "t", messages=5, pattern="ffr", spacing=2, reply_delay=0.1).slots
    assert [(slot.time, slot.sender, slot.reply) for slot in slots] == [
        (1, "A", False),
        (3, "A", False),
        (3.1, "t", True),
        (7, "A", False),
        (9, "A", False),
    ]
    with pytest.raises(InputError, match="must be made of"):
        two_way("A", "t", pattern="fx")
