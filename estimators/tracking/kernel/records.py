"""The tables that Python and the compiled loops share.

Lengths are in metres. A reading, and all that belongs to its pair, is in units of its standard deviation.
"""

from typing import Any, NamedTuple

import numpy as np

from estimators.model.measurement import MOST_GIVEN
from sim.utilities.arrays import Array

# One row of a table, whose columns are its attributes.
Record = Any
# In place of an index, for something that a node, a pair or a stamp does not have.
ABSENT = -1
# A score has two entries: the squares that some noise is `SEEN` to have, and those `EXPECTED` at its present variance.
# Their ratio says how the likelihood wants the variance changed, and the second counts its degrees of freedom.
SEEN, EXPECTED = range(2)
# A moving link has two Gauss-Markov biases: one that is correlated within a round of messages, and one for longer.
FAST, SLOW = MARKOV_PARTS = 0, 1
# What all links have in common: an antenna delay, how much longer they read when they are short, how much longer for
# each metre by which they scatter, and the share by which the waves are slower than the site says.
SHARED_STATES = ("shared_delay", "by_nearness", "by_scatter", "slowness")
# The most states in one link's equation, and in one fix.
MOST_TERMS, MOST_REPORTED = 34, 8
# The `kind` of a pair whose links are stamps. Any other is a kind of reading.
STAMPS = 0
# The columns of a reading's linear equation, `residual = constant − Σ factor·state`: the constant, the variance that
# linearising leaves out, the factor of an offset that its message shares, and from there on the factors of its inputs.
CONSTANT, LEFT_OUT, OFFSET_FACTOR, FACTORS = range(4)
# The columns of a known path: the host's time, the variance of the position, and from there on how far it has moved.
PATH_TIME, PATH_VARIANCE, PATH_AXES = range(3)


# The keys of the site's `tuning` that the loops need.
TUNED = ("gate", "max_acceleration", "lost_share", "lost_window", "restart_after")


def _table(**columns: Any) -> np.dtype[Any]:
    return np.dtype(list(columns.items()), align=True)


_POINT, _SQUARE, _TWO, _TWO_BY_AXIS = (float, 3), (float, (3, 3)), (float, 2), (float, (3, 2))

NODE = _table(
    # What the site says. A node whose position `is_known` is an anchor, whether or not it `moves`. The smoother
    # linearises its links at `nominal`, which begins as its `place`.
    is_known=bool,
    place=_POINT,
    nominal=_POINT,
    survey_variance=float,
    is_free=(int, 3),
    low=_POINT,
    high=_POINT,
    # The middle of each coordinate's limits, and the variance of a point anywhere between them, which may be infinite.
    middle=_POINT,
    limit_variance=_POINT,
    # Whether it moves, and the standard deviation of its velocity when its track starts.
    moves=bool,
    start_speed=float,
    # The first and the last row of its known path, if it has one, and the last point that was looked up there.
    path=(int, 2),
    displacement=_POINT,
    path_variance=float,
    # With an odometer: the variance that each step adds to its heading, the least that this may be, and that of its
    # gyro's bias.
    has_odometer=bool,
    turn_variance=float,
    least_turn=float,
    gyro_variance=float,
    # The node that holds its clock's states, whether others stamp on that clock too, and the variance of its shift.
    keeper=int,
    shares=bool,
    shift_variance=float,
    # Whether its clock lasts one exchange, the counter epoch that it is in, and the prior on its x′.
    brief=bool,
    counter_epoch=int,
    first_rate=float,
    rate_sigma=float,
    # The densities of its clock's wander and of its acceleration along each axis, and the variances of its ageing
    # and of its antenna delay.
    phase_density=float,
    rate_density=float,
    motion_density=_POINT,
    ageing_variance=float,
    delay_variance=float,
    first_delay=float,
    # The first of each kind of its states. `clock` holds x, x′ and x″ at the local time `at`, which counts from
    # `origin + fraction` seconds.
    clock=int,
    position=int,
    velocity=int,
    delay=int,
    shift=int,
    # `heading` holds the error of the heading that its turns add up to, and the rate of that. `mark` holds the x and y
    # at which its odometer was last read.
    heading=int,
    mark=int,
    has_heading=bool,
    # The x and y of its position, velocity and mark, as they were when the covariance was last carried along.
    carried=(float, (3, 2)),
    started=bool,
    origin=int,
    fraction=float,
    at=float,
    placed=bool,
    # The factor on `motion_density` just now, and the recent corrections to the velocity with their variance.
    manoeuvre_factor=float,
    drift=_POINT,
    drift_variance=float,
    # When a link last passed the gate, and the position's variance after that.
    last_heard=float,
    last_spread=float,
    # Links since it was last looked at, links passed since its clock began, failures in a row, and their recent share.
    fresh_links=int,
    passed_links=int,
    streak=int,
    trouble=float,
    # The number of the message at which that streak began.
    streak_start=int,
    # Whether the streak's residuals change sign with the direction, as only a clock can make them.
    has_stepped=bool,
    phase_score=_TWO,
    rate_score=_TWO,
    motion_score=_TWO_BY_AXIS,
    turn_score=_TWO,
)

# Columns of two have one entry for each direction, from `a` and from `b`, or for each Gauss-Markov bias.
PAIR = _table(
    a=int,
    b=int,
    # A reading is of `a`, by `b`. Their `radios` have the clocks, and may be mounted on them.
    kind=int,
    radios=(int, 2),
    # Whether it ties two positions together, and whether those of one message share an unknown offset.
    locates=bool,
    shares_offset=bool,
    # Whether its errors may be taken for biases.
    persists=bool,
    # The typical size of its unit, the least variance of its noise, whether that is stated, and the bias's stated one.
    unit=float,
    least_noise=float,
    is_stated=bool,
    stated_bias=float,
    noise_variance=_TWO,
    bias_variance=float,
    markov_variance=_TWO,
    # The factors on those two variances just now.
    nlos_factor=_TWO,
    # The states of its constant bias and of its Gauss-Markov ones. Until it is tied to positions, its `length` is one
    # too, and the `stretch` is the rate of that.
    bias=int,
    markov=(int, 2),
    length=int,
    stretch=int,
    last_heard=float,
    # The time at which its Gauss-Markov biases hold.
    markov_time=float,
    passed_links=(int, 2),
    # The latest residual, how many links have failed the gate in a row, and how many of those by much the same.
    failures=(int, 2),
    residual=_TWO,
    run=(int, 2),
    # What a link's Gauss-Markov biases gather for the link before it.
    markov_score=(float, (2, 2)),
)

# A message is a row for its sender, whose `part` is NaN if it took no stamp, and then one for each receiver. Readings
# of one node at one time go as a message too, with a row for the node and then one for each reading, by its peer.
STAMP = _table(
    # The node that took the stamp is the `radio`. It is at the place of the `node`, which is most often itself.
    node=int,
    radio=int,
    pair=int,
    whole=int,
    part=float,
    host_time=float,
    known_delay=float,
    # On a brief clock: its counter epoch, and whether the stamp was the first of that.
    counter_epoch=int,
    fresh=bool,
    # Its row in the filter's table, of which the smoother's is a part.
    source=int,
    # In the sender's row: the number of rows, the time of sending, and how many messages came before.
    rows=int,
    time=float,
    number=int,
    # There too: the sender's own host time, the time on the paths of anchors, and whether an odometer is read.
    logged=float,
    path_time=float,
    marks=bool,
    # For a reading: its value and the other columns that it needs, its stated standard deviation, that which is its
    # `unit` at its `distance` from the peer, and its row among the linear equations. One that `repeats` is of the
    # message before it, whose fixes stand for both.
    is_reading=bool,
    given=(float, MOST_GIVEN),
    sigma=float,
    unit=float,
    distance=float,
    # Its whole error at the nominal path, in its own unit.
    error=float,
    equation=int,
    repeats=bool,
    # It cannot be used, since the filter has not found a node yet, or since it is beyond the ends of an anchor's path.
    unplaced=bool,
    off_path=bool,
    # For a node that is not an anchor: its row among the fixes, and the point at which to linearise with its
    # covariance.
    fix=int,
    nominal=_POINT,
    nominal_covariance=_SQUARE,
    nominal_velocity=_POINT,
    nominal_heading=float,
    # For a reception: the variance that it has as an outlier, and how it compares with what predicts it.
    excess=float,
    # The metres that it is taken to have waited in a queue, and what the smoother adds for that to its noise's
    # variance.
    wait=float,
    wait_variance=float,
    # Whether it looks like an outlier from what comes after it.
    stray=bool,
    residual=float,
    residual_variance=float,
    noise_score=_TWO,
    # The seconds since its pair's last link, and the pair's NLOS factor until the next.
    silence=float,
    nlos_factor=_TWO,
    markov_score=(float, (2, 2)),
)

# A node's position, velocity, x and x′, `ahead` seconds before its message.
FIX = _table(
    taken=bool,
    ahead=float,
    mean=(float, MOST_REPORTED),
    covariance=(float, (MOST_REPORTED, MOST_REPORTED)),
    has_heading=bool,
    heading=_TWO,
    heading_covariance=(float, (2, 2)),
)

# A constant of a measurement: its prior, the value at which the smoother linearises, and its state.
PARAMETER = _table(mean=float, variance=float, nominal=float, state=int)

# For the stamps and each kind of reading: the factor on its noise, which follows the innovations if it `adapts`, and
# whether it `discounts` large innovations within the gate.
KIND = _table(noise_factor=float, adapts=bool, discounts=bool)

COMMON = _table(
    space=int,
    speed=float,
    extent=float,
    # The variance of a length of which nothing is known.
    vague=float,
    reference=int,
    # The site's `tuning`.
    **dict.fromkeys(TUNED, float),
    # The latitude at which the axes touch the Earth, or NaN if z is not a height above it.
    latitude=float,
    # The states for the error in a message's time of sending, and those that all links share.
    message=int,
    # The reference's x, which is 0 unless its clock is brief.
    lapse=int,
    **dict.fromkeys(SHARED_STATES, int),
    # The slowness at which the smoother linearises.
    nominal=float,
    transmit_variance=float,
    # Seconds over which each Gauss-Markov bias is forgotten.
    correlation_time=_TWO,
    # When the latest message was sent.
    last_sent=float,
    # The time at which the states hold, which is NaN before the first message, and the messages so far.
    time=float,
    messages=int,
    # By how much that time is ahead of the host's, and from how many messages that is known.
    host_lead=float,
    host_messages=int,
    has_headings=bool,
    links=int,
    gated=int,
    # Twice the negative log-likelihood of the links so far.
    cost=float,
)


class Belief(NamedTuple):
    """The states with their covariance, and the tables that say what they are. The rest is room to work in.

    For each pair of a reading, `inputs` has the state of each input, and then the state of that one's rate.
    """

    mean: Array
    covariance: Array
    nodes: Array
    pairs: Array
    common: Array
    kinds: Array
    paths: Array
    inputs: Array
    equations: Array
    columns: Array
    factors: Array
    cross: Array
    spans: Array
    points: Array


class Tape(NamedTuple):
    """What the backward pass needs: vectors for each stamp, message and fix, and no matrices.

    `spans` has the seconds that each clock was moved on by, and last those of the state as a whole. `holds` has
    the residual and the variance with which each coordinate of a fix was held within its limits, and then the gain.
    """

    terms: Array
    columns: Array
    factors: Array
    gains: Array
    spans: Array
    leads: Array
    fix_rows: Array
    holds: Array
