"""Measures one path from its acks.

An ack carries the receiver's clock. The least difference seen between that and the time of sending
is the propagation delay plus the offset between the clocks, and neither needs to be known alone:

    service = arrival - max(previous arrival, sent + least difference)

So every ack says how long the link was busy with its bytes, even on a path that is mostly idle,
and nothing that happens to the ack on its way back can disturb the figure.
"""

import math

from anabranch.agent.engine.knobs import K

FIRST_RATE = 250_000.0  # bytes a second assumed of a new path: a middling cellular uplink
LEAST_RATE = 500.0  # bytes a second; keeps every prediction finite
LEAST_SERVICE = 1e-6  # seconds: the resolution of the receiver's clock
LAG_CAP = 0.1  # seconds; anything later is a stall, not the path's usual lateness
FLOOR_MEMORY = 10.0  # seconds; a least delay is kept one to two of these, as routes do change


class _Least:
    """The least value of the current and the previous period."""

    __slots__ = ("_current", "_ends", "_period", "value")

    def __init__(self, value: float, now: float, period: float) -> None:
        self.value = self._current = value
        self._period = period
        self._ends = now + period

    def add(self, value: float, now: float) -> None:
        if now >= self._ends:
            self.value, self._current, self._ends = self._current, value, now + self._period
        if value < self._current:
            self._current = value
        if value < self.value:
            self.value = value


class _Rate:
    """Bytes over busy time, forgetting in `memory` seconds of work or `stale` of rest."""

    __slots__ = ("_memory", "_stale", "_weight", "value")

    def __init__(self, memory: float, stale: float) -> None:
        self.value = FIRST_RATE
        self._memory = memory
        self._stale = stale
        self._weight = 0.0

    def add(self, size: int, busy: float, idle: float) -> None:
        kept = math.exp(-busy / self._memory)
        old = max(self._weight * math.exp(-idle / self._stale), K.least_weight) * kept
        new = self._memory * (1 - kept)
        self._weight = old + new
        self.value = max((self.value * old + size / busy * new) / self._weight, LEAST_RATE)

    def doubt(self) -> None:
        self._weight = 0.0


class Meter:
    def __init__(self, *, steady_route: bool) -> None:
        self.rate = FIRST_RATE
        self.usual_rate = FIRST_RATE  # the same over a longer time
        self.rtt = 0.0  # the least
        self.usual_rtt = 0.0  # the mean, without any queue of our own
        self._lag = self._lag_back = 0.0  # by how much each way is usually slower than its least
        self.jitter = 0.0  # seconds by which acks have lately missed their predicted time
        self._quick = _Rate(K.quick, K.stale)
        self._slow = _Rate(K.slow, K.stale * 4)
        self._period = math.inf if steady_route else FLOOR_MEMORY
        self._rtt = self._transit = self._return = _Least(0.0, 0.0, self._period)
        self._arrival = self._sampled = -math.inf

    @property
    def skew(self) -> float:
        """The receiver's clock less ours, if the path is as long each way."""
        return self._transit.value - self.rtt / 2

    def restart(self, sent: float, arrival: float, now: float) -> None:
        """Begin on a new connection, from the times of its first exchange."""
        self.rtt = self.usual_rtt = now - sent
        self._return = _Least(now - arrival, now, self._period)
        self._rtt = _Least(self.rtt, now, self._period)
        self._transit = _Least(arrival - sent, now, self._period)
        self._arrival = self._sampled = arrival
        self._quick.doubt()
        self._slow.doubt()

    def service(self, first_sent: float, last_sent: float, arrival: float, now: float) -> float:
        """Take an ack, and return how long the link worked on the frames that it covers."""
        self._rtt.add(now - last_sent, now)
        self._transit.add(arrival - last_sent, now)
        self._return.add(now - arrival, now)
        self.rtt = self._rtt.value
        self._lag_back += (min(now - arrival - self._return.value, LAG_CAP) - self._lag_back) * K.back_gain
        self.usual_rtt = self.rtt + self._lag + self._lag_back
        earliest = first_sent + self._transit.value
        previous, self._arrival = self._arrival, arrival
        # However late the path usually is, half of the time seen is put down to the frames.
        began = max(previous, min(earliest + self._lag, (earliest + arrival) / 2))
        return max(arrival - began, LEAST_SERVICE)

    def sounded(self, sent: float) -> None:
        """The latest arrival was an empty frame that met none of our own on the way."""
        late = min(self._arrival - sent - self._transit.value, 2 * self._lag + K.lag_step, LAG_CAP)
        self._lag += (late - self._lag) * K.lag_gain

    def carried(self, size: int, seconds: float) -> None:
        """The link spent `seconds` on `size` bytes, ending at the latest arrival."""
        idle = max(self._arrival - seconds - self._sampled, 0.0)
        self._sampled = self._arrival
        self._quick.add(size, seconds, idle)
        self._slow.add(size, seconds, idle)
        self.usual_rate = self._slow.value
        self.rate = self._quick.value * (1 - K.blend) + self.usual_rate * K.blend

    def missed(self, seconds: float) -> None:
        """An ack came `seconds` after its predicted time, or before it if negative."""
        self.jitter += (min(abs(seconds), K.jitter_cap) - self.jitter) * K.jitter_gain
