"""The link model. It does no I/O and reads no clock, so that real and virtual time share it."""

import random

from anabranch.emulator.capacity import Capacity, Modulated, Shifted, Steady
from anabranch.emulator.config import LinkSpec
from anabranch.emulator.faults import Script
from anabranch.emulator.service import work_of
from anabranch.emulator.traces import load_trace


class Link:
    """A first-in, first-out queue towards the receiver, and a delay each way.

    Times are seconds from the scene's start, and are infinite for what never happens. States,
    service times and losses have a generator each, seeded by `seed` and the link's name: no
    traffic changes the states, and no other link changes anything.

    The caller keeps to `buffer`, by dropping or by waiting, and acts on resets.
    """

    def __init__(self, spec: LinkSpec, seed: int) -> None:
        self.name = spec.name
        self.delay = float(spec.delay)
        self.delay_back = float(spec.delay if spec.delay_back is None else spec.delay_back)
        self.buffer = spec.buffer_bytes
        self.loss = spec.loss
        self._script = Script(spec.faults)
        self.resets = self._script.resets
        self.capacity = self._script.applied_to(_usual(spec, f"{seed}/{spec.name}/states"))
        self.mean_rate = self.capacity.mean_rate  # faults aside
        self.free_at = 0.0  # when the last byte queued so far leaves
        self._work = work_of(spec, f"{seed}/{spec.name}/service")
        self._losses = random.Random(f"{seed}/{spec.name}/loss")
        self._spent = 0.0  # how far along its capacity the link is at `free_at`

    def transmit(self, now: float, size: float) -> float:
        """Queue `size` bytes, and return when the last leaves. The queue stalls in a silence."""
        if now > self.free_at or not self._spent:
            self._spent = self.capacity.carried(now)
        self._spent += self._work(size)
        self.free_at = max(self.capacity.when(self._spent), self.free_at, now)
        return self.free_at

    def arrival(self, left: float) -> float:
        """When a byte that leaves the queue at `left` reaches the receiver."""
        return self._script.clear(left + self.delay)

    def arrival_back(self, sent: float) -> float:
        """When a byte from the receiver reaches the agent. That way has no queue."""
        return self._script.clear(self._script.clear(sent) + self.delay_back)

    def backlog(self, now: float) -> float:
        """The work still queued, in bytes."""
        return max(0.0, self._spent - self.capacity.carried(now)) if now < self.free_at else 0.0

    def rate(self, now: float) -> float:
        """The true mean rate of the present state, in bytes a second: 0 in a silence."""
        return self.capacity.rate(now)

    def loses(self) -> bool:
        """Draw whether the next packet is lost."""
        return self.loss > 0 and self._losses.random() < self.loss

    def silent(self, now: float) -> bool:
        return self._script.clear(now) > now

    def clear(self, time: float) -> float:
        """`time`, or the end of the silence that it falls in."""
        return self._script.clear(time)

    def next_reset(self, after: float) -> float:
        return self._script.next_reset(after)


def _usual(spec: LinkSpec, seed: str) -> Capacity:
    if trace := spec.recording:
        return Shifted(load_trace(trace), trace.offset) if trace.offset else load_trace(trace)
    return Modulated(spec.markov, seed) if spec.markov else Steady(spec.state_rates[0])
