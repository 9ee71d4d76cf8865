"""What a policy sees, made by hand."""

from anabranch.agent.policy import Batch, ChunkTime, PathView
from anabranch.limits import PACKET_SIZE


def view(index, rate=1000.0, *, rtt=0.02, backlog=0, room=1 << 30):
    """A path that serves `rate` packets a second and has `backlog` bytes to go."""
    rate *= PACKET_SIZE
    return PathView(index, f"path{index}", rate, rtt, backlog, backlog / rate + rtt / 2, room)


def views(*rates):
    return [view(index, rate) for index, rate in enumerate(rates)]


def batch(packets, number=0, now=0.0, *, arrived=None):
    return Batch(number, packets, packets, PACKET_SIZE, now if arrived is None else arrived, now)


def chunk(path, packets, seconds, now=0.0, *, number=0):
    return ChunkTime(path, number, round(packets * PACKET_SIZE), packets, seconds, now)
