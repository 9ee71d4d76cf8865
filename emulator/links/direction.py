"""One direction of a link. A packet meets the MTU, loss, the policer, the queue, then the delay."""

import math
import random
from collections import deque
from collections.abc import Callable

from anabranch.emulator.links.capacity import Capacity, Modulated, Shifted, Steady
from anabranch.emulator.links.faults import Script
from anabranch.emulator.links.impairments.delay import SteppedDelay, VaryingDelay
from anabranch.emulator.links.impairments.delay_trace import load_delay_trace
from anabranch.emulator.links.impairments.fades import Fades
from anabranch.emulator.links.impairments.grants import Granted
from anabranch.emulator.links.impairments.jitter import Jitter
from anabranch.emulator.links.impairments.policer import Policer
from anabranch.emulator.links.impairments.reorder import Reorder
from anabranch.emulator.links.impairments.rival import Rival
from anabranch.emulator.links.link_spec import BUFFER_PACKETS, DirectionSpec
from anabranch.emulator.links.service import work_of
from anabranch.emulator.traces import load_trace
from anabranch.limits import PACKET_SIZE
from anabranch.models import FASTEST

_JUST_BEFORE = 1e-7  # seconds: more than the rounding of any time


class Direction:
    """`send` takes a packet, which may be dropped; `transmit` takes bytes, which never are.

    Both use one first-in, first-out queue, and `now` never decreases from call to call. Whatever
    is random has a generator of its own, so no traffic changes the rates, delays or fades.
    `script` changes the rate, and `silent` tells when packets are dropped.
    """

    opposite: "Direction"  # which a rival's acks take

    def __init__(
        self, spec: DirectionSpec, seed: str, script: Script, silent: Callable[[float], bool]
    ) -> None:
        self._script, self._silent, self._grant = script, silent, spec.grant
        self.queues = spec.has_speed  # without a speed, there is only the delay
        self._use(_usual(spec, f"{seed}/states"))
        self.free_at = 0.0  # when the last byte queued so far leaves
        self._work = work_of(spec, f"{seed}/service")
        self._in_bytes = spec.buffer is not None
        self._room: float = spec.buffer or spec.buffer_packets or BUFFER_PACKETS
        self._queue: deque[tuple[float, float]] = deque()  # when each leaves, and its room
        self.shared = spec.rival is not None  # whether packets meet the bytes of `transmit`

        self.delay = float(spec.delay or 0)  # the first, or a recording's median; without jitter
        self._fixed = self.delay
        self._varying: list[VaryingDelay] = []  # what is added to the fixed delay
        if spec.delay_steps:
            self._fixed = 0.0
            self._varying.append(SteppedDelay(self.delay, spec.delay_steps))
        if spec.delay_recording:
            recorded = load_delay_trace(spec.delay_recording)
            self.delay += recorded.median
            self._varying.append(recorded)
        self._jitter: list[VaryingDelay] = []
        if spec.jitter:
            self._jitter.append(Jitter(spec.jitter, f"{seed}/jitter"))
        self._varying += self._jitter
        self._last_arrival = 0.0

        self.loss = spec.loss
        self._uniform = random.Random(f"{seed}/loss").random
        self.mtu = spec.mtu or math.inf
        self.fades = spec.fades and Fades(spec.fades, f"{seed}/fades")
        self.policer = spec.policer and Policer(spec.policer)
        self._reorder = spec.reorder and Reorder(spec.reorder, f"{seed}/reorder")
        self.rival = spec.rival and Rival(spec.rival, self._send_for_rival)

    def send(self, now: float, size: int) -> float | None:
        """When an IP packet of `size` bytes arrives, or None if it is dropped."""
        if self.rival and self.rival.wake <= now:
            self.rival.advance(now)
        if size > self.mtu or (arrival := self._carry(now, size)) is None:
            return None
        return arrival + self._reorder.hold() if self._reorder else arrival

    def transmit(self, now: float, size: float) -> float:
        """Queue bytes, and return when the last leaves. A policer makes them wait."""
        if self.shared:
            self.advance(now)
        admitted = self.policer.paid(now, size) if self.policer else now
        left = self._serve(admitted, size) if self.queues else admitted
        if self.shared and self.queues:
            self._queue.append((left, needed := size if self._in_bytes else size / PACKET_SIZE))
            self._room -= needed
        return left

    def advance(self, now: float) -> None:
        """Bring the rival and the queue up to `now`."""
        if self.rival:
            self.rival.advance(now)
        while self._queue and self._queue[0][0] <= now:
            self._room += self._queue.popleft()[1]

    def delay_at(self, time: float) -> float:
        """The delay of a packet that leaves the queue at `time`."""
        delay = self._fixed
        if self._varying and time < math.inf:
            for part in self._varying:
                delay += part.at(time)
        return delay

    def last_departure(self, arrival: float) -> float:
        """The latest that a packet can leave the queue and be there by `arrival`, or else 0."""
        time = arrival - self._fixed
        while self._varying and time > 0:
            latest = min(time, arrival - self.delay_at(time))
            since = max(part.since(time) for part in self._varying)
            if latest >= since:
                return max(latest, 0.0)
            time = min(time, since) - _JUST_BEFORE
        return max(time, 0.0)

    def loses(self, now: float) -> bool:
        """Draw whether a packet sent at `now` is lost."""
        loss = self.fades.loss if self.fades and self.fades.during(now) else self.loss
        return loss > 0 and self._uniform() < loss

    def backlog(self, now: float) -> float:
        """The work still queued, in bytes."""
        if now >= self.free_at:
            return 0.0
        return max(0.0, self._spent - self.capacity.carried(now))

    def set_rate(self, rate: float) -> None:
        self.queues = True
        self._script.drop_rate_changes()
        self._use(Steady(rate))

    def set_delay(self, delay: float) -> None:
        self.delay = self._fixed = delay
        self._varying = self._jitter

    def _use(self, usual: Capacity) -> None:
        scripted = self._script.applied_to(usual)
        self.capacity: Capacity = Granted(scripted, self._grant) if self._grant else scripted
        self._spent = 0.0  # how far along its capacity the link is at `free_at`

    def _carry(self, now: float, size: int) -> float | None:
        if self._silent(now) or ((self.loss or self.fades) and self.loses(now)):
            return None
        if self.policer and not self.policer.admits(now, size):
            return None
        left = now
        if self.queues:
            queue = self._queue
            while queue and queue[0][0] <= now:
                self._room += queue.popleft()[1]
            needed = size if self._in_bytes else 1
            if needed > self._room + 1e-6:  # streams take fractions of a packet's room
                return None
            self._room -= needed
            left = self._serve(now, size)
            queue.append((left, needed))
        arrival = left + (self.delay_at(left) if self._varying else self._fixed)
        if arrival < self._last_arrival:
            arrival = self._last_arrival
        if arrival == math.inf or self._silent(arrival):
            return None
        self._last_arrival = arrival
        return arrival

    def _serve(self, now: float, size: float) -> float:
        if now > self.free_at:
            self._spent = max(self._spent, self.capacity.carried(now))  # no chance is spent twice
        elif not self._spent and self.free_at < math.inf:
            self._spent = self.capacity.carried(self.free_at)
        self._spent += self._work(size)
        self.free_at = max(self.capacity.when(self._spent), self.free_at, now)
        return self.free_at

    def _send_for_rival(self, now: float, size: int) -> float | None:
        arrival = self._carry(now, size)
        return None if arrival is None else arrival + self.opposite.delay_at(arrival)


def _usual(spec: DirectionSpec, seed: str) -> Capacity:
    if trace := spec.recording:
        return Shifted(load_trace(trace), trace.offset) if trace.offset else load_trace(trace)
    if spec.markov:
        return Modulated(spec.markov, seed)
    return Steady(spec.state_rates[0] if spec.has_speed else FASTEST)
