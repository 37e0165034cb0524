"""The simulator: drifting clocks and their messages, on a networkx topology."""

from sim.channel import Channel
from sim.clock import Clock
from sim.events import ScriptError
from sim.mailbox import Message
from sim.motion import Motion
from sim.node import Node
from sim.run import Run, simulate
from sim.schedule import Schedule, read_schedule
from sim.time import Instant
from sim.topology import network

__all__ = [
    "Channel",
    "Clock",
    "Instant",
    "Message",
    "Motion",
    "Node",
    "Run",
    "Schedule",
    "ScriptError",
    "network",
    "read_schedule",
    "simulate",
]
