"""Frames as datagrams: in practice, encrypted UDP.

Each packet is a datagram with a number of its own, and acks name the numbers that are missing. So a
loss is known within one round trip, holds up nothing behind it, and is mended by the engine on
whichever path is best. Nothing below this class sends anything again, or limits how fast it is
written: `Pace` is the congestion control.
"""

import math
from collections.abc import Iterator

from anabranch.agent.engine.batches import Run, stretches
from anabranch.agent.engine.meter import Meter
from anabranch.agent.engine.transports.base import Receipt, Transport
from anabranch.agent.engine.transports.pace import Pace
from anabranch.agent.engine.transports.parts import MissingParts
from anabranch.datagrams import (
    BASE_SIZE,
    IP_COST,
    MOST_UNASKED,
    PACKET_COST,
    TIME_UNIT,
    DatagramAck,
    cut,
    parts_of,
    ping_body,
    unpack_ages,
)
from anabranch.errors import ProtocolError
from anabranch.frames import Data, Payload, Ping

PING_SIZE = 80  # bytes of IP packet
LOSS_MEMORY = 400  # packets over which the share of loss is averaged
SCATTER_MEMORY = 1500  # likewise for scattered losses, which may be rare
# Losses in so many packets are assumed of a new path, since a first loss on a long one costs much.
# A path whose least round trip is under `LONG` seconds is assumed to have fewer.
PRIOR, LONG = (0.5, 100.0), 0.1
NO_LOSS = 2e-4  # a share below which a path counts as clean
# An ack wakes both ends, so a clean path asks for one a run. A lossy path asks more often, to learn
# of a loss sooner: from this share of loss, once in so many seconds of its rate.
LOSSY, ASK_TIME = 0.002, 0.004

Datagram = tuple[int, bytes]  # a number, and a body to be sealed


class DatagramTransport(Transport[Datagram, DatagramAck]):
    name = "udp"
    reliable = False

    def __init__(self, meter: Meter) -> None:
        super().__init__(meter)
        self.resize(BASE_SIZE)
        self.numbered = 0  # datagrams so far
        self.pace = Pace(meter)
        self._parts = MissingParts()
        self._through = 0
        self._packets = 0  # settled so far
        self._scattered = 0.0  # losses that were seen
        self._assumed, self._sample = PRIOR  # more of them, and the packets that all were among
        self._weigh_losses()

    def resize(self, size: int) -> None:
        """Datagrams with `size` bytes of UDP payload are known to pass."""
        self.size, self.packet_size = size, size - PACKET_COST

    @property
    def allowed_rate(self) -> float:
        return min(self.pace.policer.rate, self.pace.cubic.window / (self.meter.srtt or 1e-6))

    def outlook(self, now: float) -> tuple[float, float]:
        return self.pace.outlook(self.in_flight, now)

    def room(self, rate: float, queued: float, backlog: float, alone: bool, now: float) -> int:
        pace = self.pace
        room = pace.room(rate, queued, self.in_flight, backlog, now)
        self.window, self.frame, self.wake = pace.window, pace.frame, pace.wake
        self.last_frame = 2 * pace.frame
        return room

    def wire_size(self, size: int) -> int:
        return size + (PACKET_COST + IP_COST) * -(-size // self.packet_size) if size else PING_SIZE

    def write(self, run: Run, header: Data | Ping, payload: Payload) -> None:
        if isinstance(header, Ping):
            self._put(run, [ping_body(header)])
        else:
            step = header.packet_size
            run.all_parts = parts_of(min(step, run.size), step, self.size)
            if run.all_parts > 1:
                self._parts.choose(run)
            self._put(run, cut(header, payload, run.all_parts, run.only, self._ask_every))
            self.pace.wrote(run)

    @property
    def _ask_every(self) -> int:
        if self.loss < LOSSY:
            return MOST_UNASKED
        return min(max(round(self.meter.rate * ASK_TIME / self.packet_size), 1), MOST_UNASKED)

    def probe(self, run: Run, header: Ping, size: int) -> None:
        """Write a ping that is padded to `size` bytes of UDP payload."""
        self._put(run, [ping_body(header, size)])

    def _put(self, run: Run, bodies: list[bytes]) -> None:
        run.number, run.count = self.numbered, run.count or 1
        self._launch(run)
        self.outbox += enumerate(bodies, self.numbered)
        self.numbered += len(bodies)

    def acknowledge(self, ack: DatagramAck, now: float) -> Receipt:
        if ack.through > self.numbered:
            raise ProtocolError("the receiver acknowledged datagrams that were not sent")
        if ack.through <= self._through:
            return Receipt()  # a later ack has overtaken it
        self._through, self._parts.kept = ack.through, not ack.dropped_parts
        delivered, lost, unknown = self._settle(ack)
        seconds = self._time(delivered, ack, now) if delivered else 0.0
        self._count(delivered, lost, self.pace.heard(delivered, lost, now))
        return Receipt(delivered, lost + unknown, seconds)

    def _settle(self, ack: DatagramAck) -> tuple[list[Run], list[Run], list[Run]]:
        """The runs that arrived, those that were lost, and those of which the ack cannot tell."""
        flights, through, missing = self.flights, ack.through, int.from_bytes(ack.missing)
        delivered: list[Run] = []
        lost: list[Run] = []
        unknown: list[Run] = []
        while flights and (count := (through - flights[0].number) // flights[0].parts) > 0:
            run = flights.popleft() if count >= flights[0].count else flights[0].split(count)
            self.in_flight -= run.size
            datagrams = run.count * run.parts
            if run.number < through - ack.span or (run.only and ack.dropped_parts):
                unknown.append(run)
            elif gone := missing >> through - run.number - datagrams & (1 << datagrams) - 1:
                self._parts.lost(run, gone)
                for piece, arrived in _pieces(run, gone):
                    (delivered if arrived else lost).append(piece)
            else:
                delivered.append(run)
        return delivered, lost, unknown

    def _time(self, delivered: list[Run], ack: DatagramAck, now: float) -> float:
        """Tell the meter when each run arrived, and return how long the link was busy with them."""
        meter, clock, ages = self.meter, ack.clock / 1e6, unpack_ages(ack.ages)
        timed_from = ack.through - len(ages)
        size, seconds, began = 0, 0.0, math.inf
        for run in delivered:
            carried = run.written
            began = min(began, run.sent)
            first = run.number - timed_from
            last = first + run.count * run.parts - 1
            if last < 0:
                size += carried
                continue  # the ack with its time was lost, so it is timed along with the next
            run.arrived = clock - ages[last] * TIME_UNIT
            if first >= 0 and began == run.sent:
                led = clock - ages[first] * TIME_UNIT
                packets = max(run.size / run.entry.packet_size, 1) if run.entry else 1
                busy = meter.burst(run.sent, led, run.arrived, packets * run.parts, carried)
            else:
                busy = meter.service(began, run.arrived)
            if run.size:
                size, seconds = size + carried, seconds + busy
            began = math.inf
        if (last_run := delivered[-1]).arrived < math.inf:
            meter.heard(last_run.sent, last_run.arrived, now)
        if seconds:
            meter.carried(size, seconds)
        return seconds

    def _count(self, delivered: list[Run], lost: list[Run], scattered: int) -> None:
        arrived = sum([run.count for run in delivered if run.size])
        gone = sum([run.count for run in lost if run.size]) if lost else 0
        if packets := arrived + gone:
            self._packets += packets
            weight = min(packets / min(self._packets, LOSS_MEMORY), 1.0)
            self.loss += (gone / packets - self.loss) * weight
            kept = math.exp(-packets / SCATTER_MEMORY)
            self._scattered = (self._scattered + scattered) * kept
            self._assumed, self._sample = self._assumed * kept, (self._sample + packets) * kept
        self._weigh_losses()

    def _weigh_losses(self) -> None:
        share = (self._scattered + self._assumed * min(self.meter.rtt / LONG, 1)) / self._sample
        self.scattered_loss = share if share > NO_LOSS else 0.0

    def abandon(self) -> list[Run]:
        runs = [*self.flights]
        self.flights.clear()
        self.in_flight = 0
        return runs


def _pieces(run: Run, gone: int) -> Iterator[tuple[Run, bool]]:
    """Cut a run where its fate changes. Bit 0 of `gone` stands for its last datagram."""
    count, parts, whole = run.count, run.parts, (1 << run.parts) - 1
    lost = sum(1 << i for i in range(count) if gone >> (count - 1 - i) * parts & whole)
    done = 0
    for first, length in stretches(lost):
        if first > done:
            yield run.split(first - done), True
        done = first + length
        yield (run.split(length) if done < count else run), False
    if done < count:
        yield run, True
