"""What every transport of the engine must do, against its own acker at the receiver."""

import random

import pytest

from anabranch.agent.engine.batches import Entry, Run
from anabranch.agent.engine.life import Life
from anabranch.agent.engine.meter import Meter
from anabranch.agent.engine.transports.choice import Choice
from anabranch.agent.engine.transports.datagram import DatagramTransport
from anabranch.agent.engine.transports.stream import StreamTransport
from anabranch.datagrams import BASE_SIZE, cut
from anabranch.errors import ProtocolError
from anabranch.frames import Data, Ping
from anabranch.receiver.sends.acking import Intake, StreamAcker
from anabranch.receiver.sends.datagram_acking import PART_COST, DatagramAcker


class Pair:
    def __init__(self, kind):
        meter, self.intake, self.now = Meter(), Intake(), 0.0
        meter.restart(-0.02, -0.01, 0.0)
        self.transport = kind(meter)
        reliable = self.transport.reliable
        self.acker = StreamAcker(self.intake, 0.0) if reliable else DatagramAcker(self.intake)

    def write(self, data, packet_size=1000, batch=0):
        entry = Entry(0, batch, data, packet_size, 0.0, 9.0)
        run = entry.new_run(None, 0, entry.needed)
        run.sent = self.now
        self.transport.write(run, Data(batch, len(data), 0, packet_size), memoryview(data))

    def ping(self):
        run = Run(None, None, 0, 0, 0)
        run.sent = self.now
        self.transport.write(run, Ping(), b"")

    def carry(self, drop=()):
        for index, item in enumerate(self.transport.take_outbox()):
            self.now += 0.001
            if index in drop:
                continue
            if self.transport.reliable:
                self.acker.receive(*item, self.now)
            else:
                self.acker.receive([(*item, self.now)])
        return self.acker.ack() if self.transport.reliable else self.acker.ack(self.now)

    def settle(self, ack):
        return self.transport.acknowledge(ack, self.now + 0.01)


@pytest.fixture(params=[StreamTransport, DatagramTransport], ids=lambda kind: kind.name)
def pair(request):
    return Pair(request.param)


@pytest.mark.parametrize(("size", "packet_size"), [(1, 1000), (9001, 1000), (50_000, 20_000)])
def test_a_batch_arrives_and_is_settled_once(pair, size, packet_size):
    pair.write(data := random.Random(size).randbytes(size), packet_size)
    assert pair.transport.in_flight == size
    receipt = pair.settle(ack := pair.carry())
    assert pair.intake.windows[0].pop() == data
    assert sum(run.size for run in receipt.delivered) == size
    assert receipt.seconds > 0
    assert not (receipt.lost or pair.transport.in_flight or pair.transport.flights)
    assert not pair.settle(ack).delivered


def test_a_lost_ack_costs_nothing(pair):
    pair.write(bytes(3000))
    pair.carry()
    pair.ping()
    receipt = pair.settle(pair.carry())
    assert (len(receipt.delivered), len(receipt.lost)) == (2, 0)


def test_an_ack_of_what_was_never_written_is_refused(pair):
    other = Pair(type(pair.transport))
    other.ping()
    with pytest.raises(ProtocolError):
        pair.settle(other.carry())


def test_room_runs_out_when_no_ack_comes(pair):
    for batch in range(100):
        if pair.transport.room(250_000, 0.0, 1.0, True, 0.0) > 0:
            pair.write(bytes(1000), batch=batch)
    assert 4000 <= pair.transport.in_flight < 20_000


def test_what_was_abandoned_is_not_settled_again(pair):
    pair.write(bytes(3000))
    assert [run.size for run in pair.transport.abandon()] == [3000]
    assert not any(run.entry for run in pair.settle(pair.carry()).delivered)


@pytest.mark.parametrize(("packet_size", "lost"), [(1000, [(1, 2), (5, 1)]), (2000, [(0, 3)])])
def test_datagrams_name_the_packets_that_were_lost(packet_size, lost):
    pair = Pair(DatagramTransport)
    pair.write(bytes(8000), packet_size)
    receipt = pair.settle(pair.carry(drop={1, 2, 5}))
    assert [(run.first, run.count) for run in receipt.lost] == lost
    assert sum(run.size for run in (*receipt.delivered, *receipt.lost)) == 8000


@pytest.mark.parametrize("room", [3, 1])
def test_a_packet_larger_than_the_buffer_passes_a_few_parts_at_a_time(room):
    pair, data, tries = Pair(DatagramTransport), random.Random(room).randbytes(10_000), []
    while not pair.intake.windows[0].ready:
        pair.write(data, len(data))
        tries.append(len(pair.transport.outbox))
        pair.ping()
        receipt = pair.settle(pair.carry(drop=range(room, tries[-1])))
        assert any(run.size for run in receipt.delivered) == pair.intake.windows[0].ready
    assert tries == [*range(9, 0, -room)]
    assert pair.intake.windows[0].pop() == data


def test_parts_that_the_receiver_has_dropped_are_not_counted_on(monkeypatch):
    monkeypatch.setattr("anabranch.receiver.sends.datagram_acking.MOST_PARTS", 12_000)
    pair, data = Pair(DatagramTransport), bytes(10_000)
    pair.write(data, len(data))
    assert pair.settle(pair.carry(drop=[0])).lost
    pair.write(data, len(data), batch=1)  # its parts push out those of the first
    pair.write(data, len(data))
    assert len(pair.transport.outbox) == 9 + 1
    assert [run.entry.number for run in pair.settle(pair.carry()).lost] == [0]
    pair.write(data, len(data))
    assert pair.settle(pair.carry()).delivered
    assert pair.intake.windows[0].whole == 2


def test_a_packet_that_is_arriving_does_not_push_out_its_own_parts(monkeypatch):
    monkeypatch.setattr(
        "anabranch.receiver.sends.datagram_acking.MOST_PARTS", 10 * (1000 + PART_COST)
    )
    first, second = (cut(Data(batch, 9000, 0, 9000), bytes(9000), 9) for batch in (0, 1))
    bodies = [*first[:3], *first[4:7], first[8], *second[:3], *first]
    (pair := Pair(DatagramTransport)).acker.receive([(*each, 0.0) for each in enumerate(bodies)])
    assert pair.intake.windows[0].ready


@pytest.mark.parametrize("rest", [1, 40])
def test_the_short_last_packet_of_a_large_size_can_go_alone(rest):
    pair, size = Pair(DatagramTransport), 2**16
    entry = Entry(0, 0, data := random.Random(1).randbytes(size + rest), size, 0.0, 9.0)
    for index in range(2):
        (run := entry.new_run(None, index, 1)).sent = pair.now
        pair.transport.write(run, Data(0, len(data), index, size), entry.payload(index, 1))
        assert pair.settle(pair.carry()).delivered
    assert pair.intake.windows[0].pop() == data


def test_a_probe_that_is_given_up_takes_no_data_with_it():
    pair = Pair(StreamTransport)
    choice = Choice(None, Life(), pair.transport, BASE_SIZE, only=False, now=0.0)
    choice.hurry(0.0)
    choice.review(Ping(), 9.0, 0.0)
    pair.transport = choice.datagrams  # as if the path had just left them for the stream
    pair.write(bytes(1000))
    assert sum(run.size for run in choice.review(Ping(), 9.0, 5.0)) == 1000
