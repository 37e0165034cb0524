"""What a clock is like: the settings that users write, and the presets."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sim.log.site import DW1000_STAMPS, DW1000_WANDER, Clocks, CounterBits, CounterModulus, TickRate, modulus_of
from sim.utilities.arrays import Array
from sim.utilities.errors import choices
from sim.utilities.settings import NonNegative, Number, Positive, Series, Settings, lower

# docs/topics/simulation.md says where each figure comes from.
PRESETS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "watch-crystal": {
        "skew_spread": 20e-6,
        "tick_rate": 32768,
    },
    "tcxo": {"skew_spread": 2e-6, "white_fm": 2e-19, "flicker_fm": 7e-21, "random_walk_fm": 2e-20},
    "ocxo": {"skew_spread": 2e-8, "white_fm": 2e-25, "flicker_fm": 7e-25, "random_walk_fm": 6e-25},
    "dw1000": {
        **DW1000_STAMPS,
        "origin": "random",
        "skew_spread": 10e-6,
        "ageing_spread": 3**0.5 * DW1000_WANDER["ageing_sigma"],
        "white_fm": DW1000_WANDER["white_fm"],
        "random_walk_fm": DW1000_WANDER["random_walk_fm"],
        "send_granularity": 512,
    },
}

Noise = Annotated[NonNegative, Field(le=100)]


class Clock(Settings):
    """A node's oscillator and counter. At true time t it reads `origin + offset + skew·t`, plus each effect that is on.

    A key that ends in `_spread` adds a uniform draw within ± that much for each node. The power-law noise is that of
    IEEE 1139, with the Allan variance `h0/(2τ) + 2·ln2·h₋₁ + (2π²/3)·h₋₂·τ`.

    Attributes:
        preset: `ideal`, `watch-crystal`, `tcxo`, `ocxo` or `dw1000`. It fills in the keys that are not given.
        skew: The rate, near 1; 20 ppm fast is 1.00002.
        skew_spread: Of the skew.
        offset: The error at the start (s).
        offset_spread: Of the offset (s).
        origin: The part of the first reading that the node knows (s), such as Unix time; or `random`, for anywhere on
            the counter.
        ageing: The change of rate in a second (1/s).
        ageing_spread: Of the ageing (1/s).
        white_fm: White frequency noise, h0 (s).
        flicker_fm: Flicker frequency noise, h₋₁.
        random_walk_fm: Random-walk frequency noise, h₋₂ (1/s).
        temperature: °C, or a list of `[time, °C]`.
        temperature_coefficient: The rate changes by this times the square of the °C from the turnover.
        turnover: The temperature (°C) at which the rate is greatest.
        replay: Measured phase, as a list of `[time, error]` in seconds.
        effects: Your own functions from an array of true times to phase errors, both in seconds.
        rx_sigma: The standard deviation of a receive stamp (s).
        tx_sigma: That of a transmit stamp (s), which all receptions of a message share.
        tick_rate: The counter's ticks in a second. Stamps are rounded to them.
        counter_bits: The counter wraps after two to this power.
        send_granularity: A delayed send leaves on a multiple of so many ticks, rounded down.
        counter_modulus: The counter wraps after so many ticks, in place of `counter_bits`.
    """

    preset: Annotated[str, BeforeValidator(lower)] = "ideal"
    skew: Number = 1.0
    skew_spread: Annotated[NonNegative, Field(lt=0.25)] = 0.0
    offset: Annotated[Number, Field(ge=-1e12, le=1e12)] = 0.0
    offset_spread: Annotated[NonNegative, Field(le=1e12)] = 0.0
    origin: Annotated[Number, Field(ge=-1e12, le=1e12)] | Literal["random"] = 0.0
    ageing: Number = 0.0
    ageing_spread: NonNegative = 0.0
    white_fm: NonNegative = 0.0
    flicker_fm: NonNegative = 0.0
    random_walk_fm: NonNegative = 0.0
    temperature: Number | Series | None = None
    temperature_coefficient: Number = -0.030e-6
    turnover: Number = 25.0
    replay: Series | None = None
    effects: tuple[Callable[[Array], Array], ...] = ()
    rx_sigma: Noise = 0.0
    tx_sigma: Noise = 0.0
    tick_rate: TickRate | None = None
    counter_bits: CounterBits | None = None
    send_granularity: Annotated[int, Field(ge=1)] = 1
    counter_modulus: CounterModulus | None = None

    @classmethod
    def _with_defaults(cls, values: dict[str, Any]) -> dict[str, Any]:
        preset = str(lower(values.get("preset", "ideal")))
        if preset not in PRESETS:
            raise ValueError(f"unknown preset {preset!r}; {choices(preset, PRESETS)}")
        return {**PRESETS[preset], **values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0.5 < self.skew < 2:
            raise ValueError(f"skew is the clock's rate, near 1, not {self.skew}; 20 ppm fast is 1.00002")
        if (self.modulus or self.send_granularity > 1) and not self.tick_rate:
            raise ValueError("counter_bits, counter_modulus and send_granularity count ticks; add tick_rate")
        if self.origin == "random" and not self.modulus:
            raise ValueError("a random origin is drawn over the counter's range; add counter_bits")
        for name, series in (("temperature", self.temperature), ("replay", self.replay)):
            if isinstance(series, tuple) and any(a[0] >= b[0] for a, b in pairwise(series)):
                raise ValueError(f"{name} is a list of [time, value]; its times must increase")
        return self

    @property
    def modulus(self) -> int | None:
        """The ticks after which its counter wraps, if it does."""
        return modulus_of(self.counter_bits, self.counter_modulus)


class TrueClocks(Clocks):
    """A site's `[clocks]` as they really are. A counter that restarts does so after `restart_after` silent seconds."""

    restart_after: Positive = 0.05

    @property
    def known(self) -> dict[str, Any]:
        """The keys for the site."""
        return {key: value for key, value in self.stated().items() if key in Clocks.model_fields}
