"""The link model. It does no I/O and reads no clock, so that real and virtual time share it."""

import math
from collections.abc import Callable

from anabranch.emulator.links.capacity import Capacity
from anabranch.emulator.links.direction import Direction
from anabranch.emulator.links.faults import Script, Silence
from anabranch.emulator.links.impairments.delay import check_delay
from anabranch.emulator.links.link_spec import LinkSpec, check_loss
from anabranch.limits import PACKET_SIZE
from anabranch.models import check_rate
from anabranch.units import parse_duration, parse_rate

ACK_SIZE = 120  # bytes of an ack's IP packet, with its TLS and TCP headers
SEGMENT = 1448  # bytes that TCP sends again for each loss
TIMEOUTS = (0.2, 120.0)  # seconds: the least and greatest that Linux waits to send again
FAST_RETRANSMIT = 1.25  # round trips in which TCP mends a loss: RACK waits a quarter


class BaseLink:
    """Two directions and a script of faults: what `Link` and `PacketLink` have in common.

    Times are seconds from the scene's start, and are infinite for what never happens. Everything
    random is seeded by `seed` and the link's name, so no link changes another.

    The `set_` methods and `reset` change a running link. Whatever is already on its way keeps
    its time. A number out of range is a `ValueError`, and unreadable text a `ConfigError`.
    """

    def __init__(self, spec: LinkSpec, seed: int, *, stalls: bool) -> None:
        self.name = spec.name
        self.silenced = False  # by `set_silent`
        self.on_reset: list[Callable[[], None]] = []  # what carries connections adds itself here
        self._stalls = stalls
        self.follow(spec, seed)

    def follow(self, spec: LinkSpec, seed: int) -> None:
        """Be the link that `spec` describes, from its time 0 and with empty queues."""
        self._udp = spec.udp
        self._script = Script(spec.faults)
        self.resets = self._script.resets
        rates = Script([x for x in spec.faults if self._stalls or not isinstance(x, Silence)])
        self.uplink = Direction(spec, f"{seed}/{spec.name}", rates, self.silent)
        self.downlink = Direction(
            spec.way_back, f"{seed}/{spec.name}/back", Script(()), self.silent
        )
        self.uplink.opposite, self.downlink.opposite = self.downlink, self.uplink

    @property
    def delay(self) -> float:
        """The delay up at the start, or a recording's median, without jitter."""
        return self.uplink.delay

    @property
    def delay_back(self) -> float:
        return self.downlink.delay

    @property
    def loss(self) -> float:
        return self.uplink.loss

    @property
    def capacity(self) -> Capacity:
        """What the way up could carry, with its grants but without its policer or rival."""
        return self.uplink.capacity

    @property
    def mean_rate(self) -> float:
        """Bytes a second in the long run, faults aside."""
        return self._policed(self.uplink.capacity.mean_rate)

    def rate(self, now: float) -> float:
        """The true mean rate of the present state, in bytes a second: 0 in a silence."""
        return 0.0 if self.silent(now) else self._policed(self.uplink.capacity.rate(now))

    def backlog(self, now: float) -> float:
        """The work still queued on the way up, in bytes."""
        return self.uplink.backlog(now)

    def silent(self, now: float) -> bool:
        return self.silenced or self._script.silent(now)

    def passes_udp(self, now: float) -> bool:
        """The model cannot tell UDP from TCP, so whoever carries a datagram asks this first."""
        return self._udp and not self._script.blocks_udp(now)

    def next_reset(self, after: float) -> float:
        return self._script.next_reset(after)

    def rival_bytes(self, now: float) -> int:
        """The payload that a rival on the way up has delivered by `now`."""
        self.uplink.advance(now)
        return self.uplink.rival.delivered if self.uplink.rival else 0

    def set_rate(self, rate: float | str) -> None:
        """Bytes a second up, or text like "2Mbit/s".

        It replaces the link's rate, chain or trace, and its `rate` faults.
        """
        rate = parse_rate(rate) if isinstance(rate, str) else rate
        check_rate(rate)
        self.uplink.set_rate(rate)

    def set_delay(self, delay: float | str, back: float | str | None = None) -> None:
        """Seconds each way, or text like "50ms", in place of any steps or recording.

        Jitter is still added.
        """
        delay, back = _seconds(delay), _seconds(delay if back is None else back)
        check_delay(delay)
        check_delay(back)
        self.uplink.set_delay(delay)
        self.downlink.set_delay(back)

    def set_loss(self, share: float, back: float | None = None) -> None:
        """The share of packets lost on the way up and, if given, on the way back."""
        back = self.downlink.loss if back is None else back
        check_loss(share)
        check_loss(back)
        self.uplink.loss, self.downlink.loss = share, back

    def set_silent(self, silent: bool) -> None:
        """Begin or end a silence. One that the config scripts is not ended."""
        self.silenced = silent

    def set_udp(self, passes: bool) -> None:
        self._udp = passes

    def reset(self) -> None:
        """Forget every flow now, as a scripted `reset` does. New connections work."""
        for forget in list(self.on_reset):
            forget()

    def _policed(self, rate: float) -> float:
        return min(rate, self.uplink.policer.rate) if self.uplink.policer else rate


class Link(BaseLink):
    """A link as a byte stream sees it: nothing is dropped, and a silence stalls the queue.

    The caller keeps to `buffer` by waiting, keeps each stream in order, and acts on resets.
    """

    def __init__(self, spec: LinkSpec, seed: int) -> None:
        super().__init__(spec, seed, stalls=True)
        self.buffer = spec.buffer_bytes

    @property
    def free_at(self) -> float:
        """When the last byte queued so far leaves."""
        return self.uplink.free_at

    def transmit(self, now: float, size: float) -> float:
        """Queue `size` bytes, and return when the last leaves."""
        return self.uplink.transmit(now, size)

    def arrival(self, left: float) -> float:
        """When a byte that leaves the queue at `left` reaches the receiver."""
        return self._script.clear(left + self.uplink.delay_at(left))

    def arrival_back(self, sent: float, size: int = ACK_SIZE) -> float:
        """Send bytes from the receiver, and return when the last reaches the agent."""
        direction, clear = self.downlink, self._script.clear
        left = clear(direction.transmit(sent, size))
        stall = self._mend(direction, sent, size)[0] if direction.loss or direction.fades else 0.0
        return clear(left + direction.delay_at(left) + stall)

    def stall(self, now: float, size: int) -> tuple[float, int]:
        """Seconds that TCP takes to mend its losses in `size` bytes, and the bytes it resends."""
        return self._mend(self.uplink, now, size)

    def loses(self, now: float = 0.0) -> bool:
        """Draw whether a packet sent up at `now` is lost."""
        return self.uplink.loses(now)

    def clear(self, time: float) -> float:
        """`time`, or the end of the scripted silence that it falls in."""
        return self._script.clear(time)

    def _mend(self, direction: Direction, now: float, size: int) -> tuple[float, int]:
        worst, resent = 0.0, 0
        if direction.loss or direction.fades:
            first = FAST_RETRANSMIT * (self.uplink.delay_at(now) + self.downlink.delay_at(now))
            for _ in range(math.ceil(size / PACKET_SIZE)):
                wait, retry = 0.0, first
                while direction.loses(now + wait):
                    direction.transmit(now, SEGMENT)
                    resent += SEGMENT
                    wait, retry = wait + retry, min(max(2 * retry, TIMEOUTS[0]), TIMEOUTS[1])
                worst = max(worst, wait)
        return worst, resent


def _seconds(time: float | str) -> float:
    return parse_duration(time) if isinstance(time, str) else time
