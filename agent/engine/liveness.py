"""Whether a path is alive: suspect early, give up late.

    connecting -> up <-> silent -> down -> up ...

A silent path gets no new packets, but keeps its connection while a fresh one is dialled beside it.
Whichever answers first is used, so a path that was only slow loses nothing, and one that was cut
does not wait for TCP's own back-off.
"""

import math

SILENT_AFTER = 0.3  # seconds overdue: longer than TCP takes to mend a lost segment on a timeout
REDIAL_AFTER = 0.6  # seconds overdue; most cellular stalls end sooner by themselves
GIVE_UP_AFTER = 60.0  # seconds of silence before a connection is closed with no other in its place
QUICKEST_DIALS = 0.3  # seconds between dials as an outage begins
SLOWEST_DIALS = 1.5  # and later on: a path that returns is still found within two seconds
SOUND_EVERY = 0.5  # seconds between pings that meet no queue, and so show the least delay
DRAIN_AFTER = 9.0  # seconds without one, after which a path is paused until its queue is empty


class Liveness:
    def __init__(self) -> None:
        self.connected = False
        self.silent = False
        self.heard = -math.inf  # when an ack last showed progress
        self.lost_at: float | None = None  # None until its first connection ends
        self.last_ping = -math.inf
        self._last_drain = math.inf
        self._round = 0.0  # seconds that the latest full round trip took, queues and all
        self._round_began = -math.inf

    @property
    def up(self) -> bool:
        return self.connected and not self.silent

    def established(self, rtt: float, now: float) -> None:
        self.connected, self.silent = True, False
        self.heard = self._round_began = self._last_drain = now
        self.last_ping = -math.inf
        self._round = rtt

    def acked(self, sent: float, now: float) -> None:
        self.heard = now
        self.silent = False
        if sent >= self._round_began:
            self._round, self._round_began = now - sent, now

    def lost(self, now: float) -> None:
        self.connected = self.silent = False
        self.lost_at = now

    def pinged(self, now: float, *, unqueued: bool) -> None:
        self.last_ping = now
        if unqueued:
            self._last_drain = now

    def wants_sounding(self, now: float) -> bool:
        """Whether to ping the next time that the path's queue happens to be empty."""
        return now - self._last_drain > SOUND_EVERY

    def wants_drain(self, now: float) -> bool:
        return now - self._last_drain > DRAIN_AFTER

    def redial_after(self) -> float:
        """Seconds overdue after which to dial again. A path that is slow just now gets longer."""
        return max(REDIAL_AFTER, 1.5 * self._round)


def dial_interval(waited: float, rtt: float) -> float:
    """Seconds until the next dial, when dials have had no answer for `waited` seconds."""
    # A handshake is three round trips, and should finish before the next one starts.
    return min(max(QUICKEST_DIALS, waited / 6, 4 * rtt), SLOWEST_DIALS)
