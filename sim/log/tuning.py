"""The tracker's tuning: the one place for what a user may have reason to change in how it filters and smooths."""

from typing import Annotated

from pydantic import Field

from sim.utilities.settings import Number, Positive, Settings, Whole


class Tuning(Settings):
    """The tracker's tuning, as a site's `[tuning]`. The defaults serve every log in docs/topics/real-data.md.

    Noise is not tuned here: the site states it, or it is learnt from the log.

    Attributes:
        gate: An innovation beyond so many standard deviations is an outlier. Gaussian noise gets to 4 once in 16,000.
        max_acceleration: The hardest manoeuvre (m/s²) that the filter follows. Nothing that carries a tag exceeds 3 g.
        start_speed: The standard deviation of a new track's velocity (m/s).
        start_skew: That of a new clock's rate: three times the 100 ppm of a poor crystal.
        acquisition_rounds: For how many rounds a new track waits for a spare range, a sharper position, or for a second
            solution to drop out.
        lost_share: A track is lost when this share of its latest links fail the gate.
        lost_window: About how many links that share is of.
        restart_after: A clock starts afresh when so many of its links fail in a row, which outliers do not manage.
        correlation_time: The first guess (s) for a moving link's Gauss-Markov bias: the time of a few steps.
        max_passes: Of the smoother, while it learns the noise.
        group_size: The tags in one filter. Its work grows with the square of their number, but a lone tag's error is a
            tenth above that among twenty.
        wander_margin: A live tracker cannot fit the clocks' wander, and allows for this multiple of the radio's typical
            one. Too much does little harm, and a radio that is warming up needs it.
    """

    gate: Annotated[Number, Field(ge=2)] = 4.0
    max_acceleration: Positive = 30.0
    start_speed: Positive = 5.0
    start_skew: Annotated[Positive, Field(le=0.1)] = 3e-4
    acquisition_rounds: Annotated[Whole, Field(ge=0)] = 8
    lost_share: Annotated[Positive, Field(le=1)] = 0.35
    lost_window: Annotated[Whole, Field(ge=1)] = 40
    restart_after: Annotated[Whole, Field(ge=4)] = 24
    correlation_time: Positive = 2.0
    max_passes: Annotated[Whole, Field(ge=2, le=1000)] = 10
    group_size: Annotated[Whole, Field(ge=1)] = 5
    wander_margin: Positive = 4.0
