"""Decides when a path is dialled, and how long each dial may take.

Nobody can tell a path that is cut from one that is very slow, so both are served at once. One dial
at a time is patient, and would succeed on the slowest link imaginable. Beside it, short dials begin
one after another, quickly at first and then more slowly, so that a path which comes back is found
within two seconds. The first to be welcomed wins, and the driver cancels the others.
"""

import math
from dataclasses import dataclass

from anabranch.agent.engine.life import Event, Life

QUICKEST_DIALS = 0.3  # seconds between dials as an outage begins
SLOWEST_DIALS = 1.5  # and later on
PATIENT_DIAL = 90.0  # seconds: four round trips on the worst link imaginable
REFUSED_PAUSE = 5.0  # seconds after a handshake that led nowhere, as each costs kilobytes
QUICK_REFUSALS = 3  # in a row, after which that pause doubles: a send waits 15 s for a first answer
LONGEST_PAUSE = 30.0  # seconds
STEADY_AFTER = 1.0  # seconds that a connection must last for the next dial to be immediate


@dataclass(frozen=True, slots=True, eq=False)
class Dial:
    deadline: float


class Dialler:
    def __init__(self, life: Life) -> None:
        self.next_dial = -math.inf  # none begins before this
        self._life = life
        self._since: float | None = None  # when the dials that have had no answer began
        self._patient: Dial | None = None
        self._pause, self._refusals = REFUSED_PAUSE, 0

    @property
    def dialling(self) -> bool:
        """False once the dials under way are no longer wanted."""
        return self._since is not None

    def poll(self, rtt: float, now: float) -> Dial | None:
        """A dial to begin now. `rtt` is the path's round trip, or 0 if it has never been up."""
        if not self._life.wants_connection(now):
            self._since = self._patient = None
            return None
        if now < self.next_dial:
            return None
        if self._since is None:
            self._since = now
        interval = _interval(now - self._since, rtt) if rtt else SLOWEST_DIALS
        self.next_dial = now + interval
        if self._patient and self._patient.deadline > now:
            return Dial(now + 3 * interval)
        self._patient = Dial(now + PATIENT_DIAL)
        return self._patient

    def succeeded(self, now: float) -> None:
        self._since = self._patient = None
        self.next_dial, self._refusals = now + STEADY_AFTER, 0

    def failed(self, dial: Dial, now: float, *, answered: bool = False) -> None:
        """`answered` says that something at the other end refused, so haste is futile."""
        self._life.on(Event.FAILED)
        if dial is self._patient:
            self._patient = None
        if answered:
            self._refusals += 1
            lasting = self._refusals > QUICK_REFUSALS
            self._pause = min(2 * self._pause, LONGEST_PAUSE) if lasting else REFUSED_PAUSE
            self.next_dial = now + self._pause
        elif self._since is not None and now < dial.deadline:
            self.next_dial = min(self.next_dial, now + _interval(now - self._since, 0.0))

    def start_afresh(self) -> None:
        """Forget the dials so far, as when the path's address has changed."""
        self._since = self._patient = None
        self.next_dial, self._refusals = -math.inf, 0


def _interval(waited: float, rtt: float) -> float:
    """Seconds until the next dial, when dials have had no answer for `waited` seconds."""
    # A handshake is three round trips, and should finish before the next one starts.
    return min(max(QUICKEST_DIALS, waited / 6, 4 * rtt), SLOWEST_DIALS)
