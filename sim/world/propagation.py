"""What a link would do between any two places, on average. Bounds, schedules' designs and plans all ask this.

It is made of the same settings as a run's links, by the same formulas. It knows nothing that a run draws.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sim import streams
from sim.utilities.arrays import Array
from sim.utilities.files import naming
from sim.utilities.settings import as_settings
from sim.world.channel import Bursts, Channel, Link, message_parameter, new_loss
from sim.world.floor.walls import NO_WALLS, StatedWalls, Walls, as_walls
from sim.world.radio import Radio
from sim.world.world import link_of

# The attribute under which a graph carries its `Propagation`.
_KEY = "propagation"
# A user's model of loss is drawn from so many times, at distances that are rounded to so many parts of an octave.
LOSS_DRAWS, _DISTANCES_IN_AN_OCTAVE = 200, 64
_SHORTEST = 1e-3


class Quality(NamedTuple):
    """For each sender's place and each receiver's.

    A frame gets through with a `chance`, which is 0 where there is no link. Its receive stamp has `noise` seconds more
    standard deviation than the clock's own. Its path reads longer by a `bias` of so many metres, with a `spread` about
    that from one site to another, as a standard deviation. `walls` counts those on the way.
    """

    chance: Array
    noise: Array
    bias: Array
    spread: Array
    walls: Array


@dataclass(frozen=True)
class Propagation:
    """No link is longer than `radio_range`. Unless it `counts_loss`, it leaves out the links' own `loss`, of which a
    user's model is tried over the first `duration` seconds.
    """

    channel: Channel = field(default_factory=Channel)
    radio: Radio | None = None
    walls: Walls = NO_WALLS
    duration: float = 1.0
    radio_range: float = math.inf
    counts_loss: bool = True
    _loss_rates: dict[tuple[Any, float], float] = field(default_factory=dict, compare=False, repr=False)

    def link(self, graph: Any, sender: Any, receiver: Any) -> Link | None:
        """The settings between two nodes, or None if the graph has no such edge. With no graph, all are linked."""
        if graph is None:
            return self.channel
        with naming(f"link {sender}-{receiver}"):
            return link_of(self.channel, graph[sender][receiver]) if graph.has_edge(sender, receiver) else None

    def quality(self, link: Link | None, sender: str, receivers: Sequence[str], starts: Array, ends: Array) -> Quality:
        """From a sender at each of the `starts`, to each of the `ends`. These have one receiver, or one each."""
        distances = np.linalg.norm(starts[:, None] - ends, axis=-1)
        loss, bias, walls = self.walls.between_all(starts, ends)
        nothing = np.zeros(distances.shape)
        if link is None:
            return Quality(nothing, nothing, bias, nothing, walls)
        is_near = distances <= min(link.radio_range or math.inf, self.radio_range)
        chance, noise = is_near * (1.0 - (self._lost(link, distances) if self.counts_loss else 0.0)), nothing
        if radio := self.radio:
            strengths = radio.strengths(radio.at_reference(sender), distances, loss)
            chance = chance * radio.chance(strengths - [radio.own(name, "sensitivity") for name in receivers])
            noise = radio.stamp_error("stamp_noise", strengths)
            bias = bias + radio.stamp_error("stamp_bias", strengths) * self.channel.speed
        mean, spread = link.nlos_moments
        return Quality(chance, noise, bias + mean, nothing + spread, walls)

    def _lost(self, link: Link, distances: Array) -> Array | float:
        if not callable(link.loss):
            return loss_rate(link, 0.0, (), None)
        octaves = np.round(np.log2(distances.clip(_SHORTEST)) * _DISTANCES_IN_AN_OCTAVE) / _DISTANCES_IN_AN_OCTAVE
        rounded, which = np.unique(2**octaves, return_inverse=True)
        times, keys = np.linspace(0, self.duration, LOSS_DRAWS).tolist(), [(id(link.loss), own) for own in rounded]
        for key in keys:
            if key not in self._loss_rates:
                self._loss_rates[key] = loss_rate(link, float(key[1]), times, streams.generator(0, "expected loss"))
        return np.asarray(np.array([self._loss_rates[key] for key in keys])[which].reshape(distances.shape))


def loss_rate(link: Link, distance: float, times: Iterable[float], rng: np.random.Generator | None) -> float:
    """The share of frames that a link's `loss` takes. A user's model is asked once at each of the true `times`."""
    if not callable(link.loss):
        return link.loss.rate if isinstance(link.loss, Bursts) else link.loss
    model = new_loss(link)
    # One that looks at the message has no rate of its own.
    if model is None or message_parameter(model):
        return 0.0
    return float(np.mean([model(rng, time, distance) for time in times]))


def carrying(graph: Any, propagation: Propagation) -> Any:
    """A copy of the graph, which takes its propagation along to the functions that are given only a graph."""
    graph = graph.copy()
    graph.graph[_KEY] = propagation
    return graph


def propagation_of(graph: Any, channel: Any = None, radio: Any = None, walls: StatedWalls = ()) -> Propagation:
    """What a graph carries, with whichever of the others are given in its place."""
    carried = None if graph is None else graph.graph.get(_KEY)
    given: dict[str, Any] = {"channel": as_settings(Channel, channel), "radio": as_settings(Radio, radio)}
    given["walls"] = as_walls(walls)
    own = carried if isinstance(carried, Propagation) else Propagation()
    return replace(own, **{key: value for key, value in given.items() if value})
