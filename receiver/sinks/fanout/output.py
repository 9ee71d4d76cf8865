"""One sink as all uploads share it: whom it serves, whose turn it is, and how it is doing."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Literal

import trio

from anabranch.receiver.sinks.base import Description, Sink
from anabranch.receiver.sinks.fanout.lag import LAG, LagQueue
from anabranch.receiver.status import SinkState, SinkStatus, trouble
from anabranch.text import printable

logger = logging.getLogger(__name__)

CALM = 3.0  # seconds after a skip for which a sink is called behind, so that a poll sees it
LOG_INTERVAL = 60.0  # seconds between warnings that one sink is in the same trouble

Lag = Literal["skip", "keep"]


@dataclass(eq=False, slots=True)
class Place:
    """An upload's place in the line for a sink."""

    upload: Description
    give_way: Callable[[str], None]  # asks it to leave the line, and says why
    queue: LagQueue | None = None  # a follower's
    recorded: bool = False  # a recording has its bytes, so its agent does not wait for this sink
    minor: bool = False  # a recorded file at a player, which any live stream displaces
    leaving: bool = False  # its upload is over, and only what is queued remains
    restarting: bool = False
    idle: bool = False  # its follower has passed on all that it was given
    first: trio.Event = field(default_factory=trio.Event)


class Output:
    def __init__(self, sink: Sink, devices: Collection[str] = (), lag: Lag | None = None) -> None:
        """With no `devices`, it is for all of them."""
        self.sink = sink
        self.name = printable(sink.label)
        self.devices = tuple(devices)
        self.skips = lag == "skip" if lag else sink.player  # when it lags behind a live stream
        self.places: dict[Place, None] = {}  # oldest first
        self.restarts = 0
        self.error = ""  # its latest failure
        self.failed = False  # it gave an upload up, and has not worked since
        self._lines: dict[str, dict[Place, None]] = {}
        self._skipped = 0  # bytes, by uploads that have left
        self._seen_skipped = 0
        self._skipped_at = -float("inf")
        self._quiet_until: dict[SinkState, float] = {}

    def join(self, place: Place) -> None:
        """Get in line. `place.first` is set when its turn comes."""
        self.places[place] = None
        line = self._lines.setdefault(self._line_of(place), {})
        line[place] = None
        next(iter(line)).first.set()
        if self.sink.exclusive and (
            place.upload.live or not place.recorded or next(iter(line)).upload.live
        ):
            self.settle_turns()

    def leave(self, place: Place) -> None:
        if place in self.places:
            del self.places[place]
            self._skipped += place.queue.skipped if place.queue is not None else 0
            del (line := self._lines[key := self._line_of(place)])[place]
            if line:
                next(iter(line)).first.set()
            else:
                del self._lines[key]

    def settle_turns(self) -> None:
        """Take an exclusive sink from an upload that has less right to it than one that waits."""
        if not self.sink.exclusive or len(self.places) < 2:
            return
        holder, *waiting = places = list(self.places)
        if any(place.upload.live and not place.leaving for place in places):
            for place in places:
                if place.minor:
                    place.give_way("a live stream has the player")
        if (
            not holder.leaving
            and holder.upload.absent()
            and any(
                p.upload.device == holder.upload.device and not p.upload.absent() for p in waiting
            )
        ):
            holder.give_way("its agent is gone, and a newer send needs the output")

    def owes(self, device: str) -> bool:
        """Whether it has yet to pass on something of this device's."""
        return any(place.upload.device == device and not place.idle for place in self.places)

    def status(self, *, stalled: bool) -> SinkStatus:
        """`stalled` is whether an agent has been held back by it for some seconds."""
        now, places = trio.current_time(), list(self.places)
        holder = places[0] if places and self.sink.exclusive else None
        shut_out = [
            place
            for place in places[1:]
            if holder
            and not holder.leaving
            and (place.upload.live or place.upload.device != holder.upload.device)
        ]
        taking = [p.queue for p in places if p.queue is not None and p.first.is_set()]
        queues = [place.queue for place in places if place.queue is not None]
        lag = max((queue.waited(now) for queue in taking), default=0.0)
        skipped = self._skipped + self.sink.skipped + sum(queue.skipped for queue in queues)
        if skipped > self._seen_skipped:
            self._seen_skipped, self._skipped_at = skipped, now
        state: SinkState = "ok" if places else "idle"
        if any(place.restarting for place in places):
            state = "restarting"
        elif self.failed:
            state = "failed"
        elif shut_out:
            state = "busy"
        elif places and not stalled and self.sink.absent:
            state = "absent"
        elif stalled or lag > LAG or (places and now - self._skipped_at < CALM):
            state = "behind"
        return SinkStatus(
            name=self.name,
            devices=self.devices,
            recording=self.sink.durable,
            state=state,
            holds_back=stalled or any(not place.recorded for place in shut_out),
            taking=printable(holder.upload.label) if holder else None,
            waiting=tuple(dict.fromkeys(place.upload.device for place in shut_out)),
            behind=sum(queue.size for queue in queues),
            lag=lag,
            skipped=skipped,
            restarts=self.restarts,
            error=printable(self.error),
        )

    def warn(self, status: SinkStatus) -> None:
        """Log trouble that no error has told of. A send says itself when it is held back."""
        now = trio.current_time()
        untold = status.state == "busy" or (status.state == "behind" and not status.holds_back)
        if untold and now >= self._quiet_until.get(status.state, now):
            self._quiet_until[status.state] = now + LOG_INTERVAL
            logger.warning("%s", trouble(status))

    def _line_of(self, place: Place) -> str:
        """Even at a sink that takes many at once, a resumed upload follows its earlier part."""
        return "" if self.sink.exclusive else place.upload.key
