"""Drives a controller over channels, for as long as the receiver remembers the send."""

import math
from typing import Protocol

import trio

from anabranch.agent.driver.lane_carrier import LaneCarrier
from anabranch.agent.engine.controller import Controller
from anabranch.agent.engine.path import Path
from anabranch.frames import Report, Welcome
from anabranch.limits import LANES, LANES_FEATURE
from anabranch.transport.channel import Channel


class Writing(Protocol):
    """What an epoch needs of a connection."""

    channel: Channel

    def write(self) -> None: ...


class Epoch:
    """Whichever task brings an event also writes what the controller then decides."""

    def __init__(self, welcome: Welcome, controller: Controller) -> None:
        self.name = welcome.epoch
        self.controller = controller
        self.connections: dict[Path, Writing] = {}
        self._lanes = [LaneCarrier(lane, controller, welcome.features, self.step) for lane in LANES]
        self.carrier, background = self._lanes
        if LANES_FEATURE in welcome.features:
            self.carrier.background = background
        self._alarm = trio.CancelScope()

    def lost(self, now: float) -> bool:
        """Whether no connection works, and none has been silent for only a moment."""
        lives = [path.life for path in self.connections]
        return all(not life.up and life.wants_connection(now) for life in lives)

    def reported(self, report: Report) -> None:
        for lane in self._lanes:
            lane.reported(report)

    def step(self) -> None:
        """Let the controller decide, and carry out what it decides."""
        controller = self.controller
        for path in controller.poll(trio.current_time()):
            self.connections[path].write()
        # Most acks put the time off, and a needless ring costs far more than moving the alarm.
        if controller.wake != self._alarm.deadline:
            self._alarm.deadline = controller.wake
        for lane in self._lanes:
            lane.look_for_room()

    async def keep_time(self) -> None:
        while True:
            self._alarm = trio.CancelScope(deadline=math.inf)
            self.step()
            with self._alarm:
                await trio.sleep_forever()
            # On a busy host, the acks that seem overdue may be waiting to be read.
            await trio.lowlevel.checkpoint()
