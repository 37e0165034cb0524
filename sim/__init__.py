"""The simulator: drifting clocks and their messages, on a networkx topology."""

from typing import TYPE_CHECKING

from sim._old_paths import keep_importable
from sim.utilities.lazy import on_first_use

if TYPE_CHECKING:
    from sim.clocks.settings import Clock
    from sim.engine.events import ScriptError, Steps
    from sim.engine.faults import Fault
    from sim.engine.mailbox import Message
    from sim.firmware.building.build import build_firmware
    from sim.firmware.script import Firmware
    from sim.recording.truth import Truth
    from sim.run import Run
    from sim.scripting.node import Node
    from sim.scripting.schedule import Schedule, read_schedule
    from sim.simulation import simulate
    from sim.time import Instant, Line
    from sim.world.channel import Channel
    from sim.world.energy import Energy
    from sim.world.events import Churn, Event
    from sim.world.floor.floor_plans import read_walls
    from sim.world.floor.walls import Wall
    from sim.world.lies import Lies
    from sim.world.motion import Motion
    from sim.world.phy import Phy
    from sim.world.radio import Radio
    from sim.world.sensors import Sensors
    from sim.world.topology import network

__all__ = [
    "Channel",
    "Churn",
    "Clock",
    "Energy",
    "Event",
    "Fault",
    "Firmware",
    "Instant",
    "Lies",
    "Line",
    "Message",
    "Motion",
    "Node",
    "Phy",
    "Radio",
    "Run",
    "Schedule",
    "ScriptError",
    "Sensors",
    "Steps",
    "Truth",
    "Wall",
    "build_firmware",
    "network",
    "read_schedule",
    "read_walls",
    "simulate",
]
_HOMES = {
    "clocks.settings": "Clock",
    "engine.events": "ScriptError Steps",
    "engine.faults": "Fault",
    "engine.mailbox": "Message",
    "firmware.building.build": "build_firmware",
    "firmware.script": "Firmware",
    "recording.truth": "Truth",
    "run": "Run",
    "scripting.node": "Node",
    "scripting.schedule": "Schedule read_schedule",
    "simulation": "simulate",
    "time": "Instant Line",
    "world.channel": "Channel",
    "world.energy": "Energy",
    "world.events": "Churn Event",
    "world.floor.floor_plans": "read_walls",
    "world.floor.walls": "Wall",
    "world.lies": "Lies",
    "world.motion": "Motion",
    "world.phy": "Phy",
    "world.radio": "Radio",
    "world.sensors": "Sensors",
    "world.topology": "network",
}

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(globals(), _HOMES)
keep_importable()
