"""The link equation, in metres. The static fit stacks it in matrices, and the tracker takes it a link at a time.

Node i's stamp is `origin[i] + s` seconds, and happened at reference time `origin[reference] + s + x_i(s)/ν`.
A link from i to j then says

    gap + x_j(heard) − x_i(sent) − flight = noise
    flight = distance + delay_i + delay_j + 2·(shared delay) + bias

This is the paper's `α_j·R + β_j − α_i·T − β_i − τ_ij`, less parts that cancel exactly.
"""

from typing import Any

# The sign of each term in the first line.
RECEIVER_CLOCK, SENDER_CLOCK, FLIGHT = 1.0, -1.0, -1.0
# The antenna delay that all nodes share is met at both ends of a flight.
ENDS = 2.0
# The factors in a flight of one node's own delay, the other's, and the shared one.
DELAY_FACTORS = (1.0, 1.0, ENDS)


def gap(whole: Any, part: Any, known_delay: Any, speed: float) -> Any:
    """`ν·(heard − sent − known delay)`, for numbers or arrays.

    `whole` and `part` are the differences of the stamps' whole seconds, less their origins, and of their rests.
    """
    return (whole + part - known_delay) * speed


def true_speed(stated: float, stretch: float, variance: float) -> tuple[float, float]:
    """The speed and its standard deviation, if flights are longer than at the `stated` one by a `stretch` of this
    `variance`.
    """
    return stated / stretch, stated / stretch**2 * variance**0.5
