"""What happens to a message between two nodes: the settings that users write."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import gammaincinv, ndtri

from sim.log.site import LIGHT
from sim.utilities.errors import InputError
from sim.utilities.settings import NonNegative, Number, Positive, Probability, Settings, Whole, lower
from sim.world.phy import LONGEST_STANDARD, Phy, Shape, as_phy

MAX_DELAY = 3600.0

# Both are called once for each message on a link, with that link's own generator, the true time (s) and the
# distance (m), and with a `Transit` if they take one. Every link gets its own copy of the object, so it may keep state.
LossModel = Callable[..., bool]
DelayModel = Callable[..., float]

Lag = Annotated[Number, Field(ge=-MAX_DELAY, le=MAX_DELAY)]
Wait = Annotated[NonNegative, Field(le=MAX_DELAY)]


class Transit(NamedTuple):
    """A message on its way to one `receiver`, as a loss or delay model sees it."""

    kind: str
    sender: str
    to: str | None
    receiver: str
    payload: Any
    id: int


def message_parameter(model: Callable[..., Any] | None) -> inspect.Parameter | None:
    """A model's parameter for the message: one named `message`, or a fourth that has no default."""
    try:
        listed = list(inspect.signature(model).parameters.values())[3:] if model else []
    except (TypeError, ValueError):
        return None
    plain = [own for own in listed if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
    needed = [own for own in plain[:1] if own.default is own.empty]
    return next(iter([own for own in plain if own.name == "message"] + needed), None)


class Bursts(Settings):
    """Gilbert's two-state loss: a share `rate` of messages is lost, in runs of `length` on average."""

    rate: Annotated[Probability, Field(lt=1)]
    length: Annotated[Number, Field(ge=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate > self.length / (self.length + 1):
            raise ValueError(f"bursts of length {self.length:g} cannot lose so much; make them longer")
        return self


class Delay(Settings):
    """A delay of `minimum` seconds plus a random part with the given mean."""

    distribution: Annotated[Literal["exponential", "uniform", "gamma", "lognormal"], BeforeValidator(lower)]
    mean: Annotated[Wait, Field(gt=0)]
    minimum: Wait = 0.0
    sigma: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sigma is None) == (self.distribution in ("gamma", "lognormal")):
            raise ValueError("give sigma, the standard deviation, for gamma and lognormal delays and no others")
        return self

    def __call__(self, rng: np.random.Generator, time: float, distance: float) -> float:
        if self.sigma is None:
            unit = rng.exponential() if self.distribution == "exponential" else rng.uniform(0, 2)
        elif self.distribution == "gamma":
            unit = rng.gamma((self.mean / self.sigma) ** 2, (self.sigma / self.mean) ** 2)
        else:
            variance = float(np.log1p((self.sigma / self.mean) ** 2))
            unit = rng.lognormal(-variance / 2, variance**0.5)
        return self.minimum + self.mean * unit

    def quantile(self, chance: float) -> float:
        """The delay that so great a share of the draws are below."""
        if self.sigma is None:
            unit = -math.log1p(-chance) if self.distribution == "exponential" else 2 * chance
        elif self.distribution == "gamma":
            unit = float(gammaincinv((self.mean / self.sigma) ** 2, chance)) * (self.sigma / self.mean) ** 2
        else:
            variance = math.log1p((self.sigma / self.mean) ** 2)
            unit = math.exp(float(ndtri(chance)) * variance**0.5 - variance / 2)
        return self.minimum + self.mean * unit


class Outliers(Settings):
    """With this probability a receive stamp is off by a uniform draw between `low` and `high` seconds."""

    probability: Probability
    low: Lag = 0.0
    high: Lag

    def __call__(self, rng: np.random.Generator) -> float:
        chance, size = rng.random(2)
        return float(self.low + size * (self.high - self.low)) if chance < self.probability else 0.0


class Link(Settings):
    """The settings that an edge of the graph may override.

    `asymmetry` (s) delays messages from the node whose name sorts first; if negative, the other way.
    `nlos_bias` (m) lengthens the path both ways, on a share `nlos_probability` of the links; `[low, high]`
    draws it once for each link.
    """

    loss: Probability | Bursts | LossModel = 0.0
    delay: Wait | Delay | DelayModel = 0.0
    asymmetry: Lag = 0.0
    nlos_bias: NonNegative | tuple[NonNegative, NonNegative] = 0.0
    nlos_probability: Probability = 1.0
    outliers: Outliers | None = None
    radio_range: Positive | None = None

    @property
    def nlos_limits(self) -> tuple[float, float]:
        """The least and the most of a drawn NLOS bias (m)."""
        return self.nlos_bias if isinstance(self.nlos_bias, tuple) else (self.nlos_bias, self.nlos_bias)

    @property
    def nlos_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the NLOS bias that such a link draws."""
        low, high = self.nlos_limits
        mean, square = (self.nlos_probability * own for own in ((low + high) / 2, (low**2 + low * high + high**2) / 3))
        return mean, math.sqrt(max(square - mean**2, 0.0))


class Channel(Link):
    """The medium, and the defaults for every link. An edge of the graph may override the keys up to `radio_range`.

    Attributes:
        loss: The probability that a frame is lost; or `{rate, length}` for bursts of that mean length; or a function.
        delay: Seconds beyond the time of flight; or `{distribution, mean, minimum, sigma}`; or a function.
        asymmetry: Seconds added to messages from the node whose name sorts first; if negative, to those the other way.
        nlos_bias: The extra path (m) of a link with no line of sight (NLOS), or `[low, high]` to draw it once.
        nlos_probability: The share of links that have that bias.
        outliers: `{probability, low, high}`, for receive stamps that are off by a uniform draw (s).
        radio_range: The metres beyond which nothing is heard.
        speed: Of the waves (m/s); light in vacuum by default.
        airtime: The seconds that a frame is on the air after its stamp.
        half_duplex: A node hears nothing while it sends.
        collisions: Frames that overlap at a receiver spoil each other.
        antenna_delay: Seconds, for each of transmit and receive.
        antenna_delay_spread: A uniform draw within ± so many seconds is added for each node.
        preamble: The seconds that a frame is on the air before its stamp.
        acquisition: The last seconds of the preamble for which a receiver must be on; by default all.
        phy: A `Phy`, `uwb` or `802.15.4`, from which the last three and the airtime follow.
        size: A frame's bytes, for the `phy`.
        late: A delayed send that is too late leaves at once with `send`, and not at all with `fail`.
        rate_sigma: The standard deviation of a message's `rate_offset`. If it is stated, the log has that column.
    """

    speed: Annotated[Number, Field(ge=1e-3, le=1e10)] = LIGHT
    airtime: Wait = 0.0
    half_duplex: bool = False
    collisions: bool = False
    antenna_delay: Lag = 0.0
    antenna_delay_spread: Wait = 0.0
    preamble: Wait = 0.0
    acquisition: Wait | None = None
    phy: Annotated[Phy | None, BeforeValidator(as_phy)] = None
    size: Annotated[Whole, Field(ge=0)] | None = None
    late: Annotated[Literal["send", "fail"], BeforeValidator(lower)] = "send"
    rate_sigma: Annotated[NonNegative, Field(lt=0.25)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.phy and (self.airtime or (self.preamble and self.phy.standard)):
            raise ValueError(f"the phy gives a frame's {'airtime' if self.airtime else 'preamble'}; leave that out")
        if (self.acquisition or 0.0) > self.shape().preamble:
            raise ValueError("acquisition is the part of the preamble that a receiver needs; make it no longer")
        return self

    def shape(self, size: int | None = None) -> Shape:
        """Of a frame of `size` bytes, or else of the usual one."""
        size = self.size if size is None else size
        if self.phy is None and size is not None:
            raise InputError("a frame's size gives its airtime only with a phy; give the channel one")
        shape = self.phy.shape(LONGEST_STANDARD if size is None else size) if self.phy else Shape(0, 0, self.airtime)
        if shape.airtime > MAX_DELAY:
            raise InputError(f"a frame of {size} bytes would last {shape.airtime:g} s; the most is {MAX_DELAY:g} s")
        preamble = self.preamble or shape.preamble
        acquisition = (shape.acquisition or preamble) if self.acquisition is None else self.acquisition
        return Shape(preamble, acquisition, shape.airtime)


def checked_shape(shape: Shape) -> Shape:
    if not (isinstance(shape, Shape) and 0 <= shape.acquisition <= shape.preamble <= MAX_DELAY >= shape.airtime >= 0):
        raise InputError(f"a frame's shape is what Phy.shape or Channel.shape returns, not {shape!r}")
    return shape


class _Gilbert:
    def __init__(self, bursts: Bursts) -> None:
        self._chance = bursts.rate
        self._stay = 1 - 1 / bursts.length
        self._enter = bursts.rate / (1 - bursts.rate) / bursts.length

    def __call__(self, rng: np.random.Generator, time: float, distance: float) -> bool:
        lost = rng.random() < self._chance
        self._chance = self._stay if lost else self._enter
        return lost


def new_loss(link: Link) -> LossModel | None:
    """A loss model with state of its own, for one direction of one link."""
    loss = link.loss
    if isinstance(loss, Bursts):
        return _Gilbert(loss)
    if callable(loss):
        return copy.deepcopy(loss)
    return (lambda rng, time, distance: rng.random() < loss) if loss else None
