"""A plain, slow model of the medium, written from the manual. It has no events and shares no code with `sim`.

It is told everything beforehand, in true seconds, and takes each frame and receiver by itself.
"""

import math
from dataclasses import dataclass, field

from scipy.optimize import brentq


@dataclass
class Device:
    """`changes` are (time, listens, overhears, channel), in order."""

    name: str
    start: tuple
    velocity: tuple = (0.0, 0.0)
    channel: int = 0
    joins: float = 0.0
    fails: float = math.inf
    changes: list = field(default_factory=list)

    def position(self, time):
        return [x + v * time for x, v in zip(self.start, self.velocity, strict=True)]

    def states(self, start, end):
        """Each (listens, overhears, channel) that it has at some moment of an interval, in order."""
        every = [(-math.inf, True, False, self.channel), *self.changes]
        first = [own for own in every if own[0] <= start][-1]
        return [own[1:] for own in (first, *(own for own in every if start < own[0] < end))]


@dataclass
class Frame:
    sender: Device
    to: str | None
    stamp: float
    airtime: float
    payload: int


@dataclass
class Medium:
    speed: float
    preamble: float = 0.0
    acquisition: float = 0.0
    collisions: bool = False
    half_duplex: bool = False
    radio_range: float = math.inf
    constructive: float | None = None

    def channel(self, frame):
        return frame.sender.states(frame.stamp - self.preamble, -math.inf)[0][2]

    def arrival(self, frame, device):
        """When the wavefront of the stamp meets the device."""
        source = frame.sender.position(frame.stamp)

        def short(flight):
            return math.dist(source, device.position(frame.stamp + flight)) - self.speed * flight

        return frame.stamp + (brentq(short, 0, 2 * short(0) / self.speed, xtol=1e-18) if short(0) else 0)

    def reaches(self, frame, device):
        return (self.arrival(frame, device) - frame.stamp) * self.speed <= self.radio_range

    def fate(self, frames, frame, device):
        """The fate, and the frames that may be named as its cause. The fate is None if the frame is not its concern."""
        arrival = self.arrival(frame, device)
        start, end = arrival - self.acquisition, arrival + frame.airtime
        is_addressed = frame.to in (None, device.name)
        states = device.states(start, end)
        if not is_addressed and not states[0][1]:
            return None, []
        for listens, overhears, channel in states:
            if not listens or not (is_addressed or overhears):
                return "receiver-off", []
            if channel != self.channel(frame):
                return "other-channel", []
        if not self.reaches(frame, device):
            return "out-of-range", []
        if start < device.joins or end >= device.fails:
            return "receiver-off", []

        def overlaps(other, stamp):
            have_lengths = self.preamble or (frame.airtime and other.airtime)
            return have_lengths and stamp - self.preamble < end and start < stamp + other.airtime

        others = [own for own in frames if own is not frame and own.sender is not device]
        others = [own for own in others if self.channel(own) == self.channel(frame) and self.reaches(own, device)]
        twins = [own for own in others if self.add_up(frame, own, device)]
        for twin in sorted(twins, key=lambda own: self.arrival(own, device)):
            if self.arrival(twin, device) < arrival:
                fate, causes = self.fate(frames, twin, device)
                if fate in ("received", "collision", "half-duplex"):
                    return ("combined", [twin]) if fate == "received" else (fate, causes)
        if self.half_duplex and (own := [own for own in frames if own.sender is device and overlaps(own, own.stamp)]):
            return "half-duplex", own
        rivals = [own for own in others if own not in twins and overlaps(own, self.arrival(own, device))]
        return ("collision", rivals) if self.collisions and rivals else ("received", [])

    def add_up(self, one, other, device):
        is_equal = (one.to, one.airtime, one.payload) == (other.to, other.airtime, other.payload)
        apart = abs(self.arrival(one, device) - self.arrival(other, device))
        return self.constructive is not None and is_equal and apart <= self.constructive
