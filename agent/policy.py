"""What a policy sees and what it answers.

A policy only chooses. Rescue, liveness, windows and quotas belong to the controller, so a poor
policy costs time and never data. It reads no clock: the time comes with each call.
"""

from collections.abc import Sequence
from typing import Protocol

import msgspec


class Batch(msgspec.Struct, frozen=True, gc=False):
    """A batch that is waiting for paths."""

    number: int  # counts up in the order of arrival; the same when the rest is offered again
    packets: int  # how many are still to be placed
    total: int  # K; equal to `packets` until some are placed
    packet_size: int  # bytes
    arrived: float  # seconds: when the source handed it over
    now: float  # seconds, on the same clock
    ahead: int = 0  # bytes of earlier batches that the policy has held back


class PathView(msgspec.Struct, frozen=True, gc=False):
    """One usable path, as the controller knows it now."""

    index: int  # fixed for the whole send, in the order in which the paths were given or found
    name: str
    rate: float  # bytes a second that it has delivered lately while busy; always positive
    rtt: float  # seconds: the least round trip seen lately
    backlog: int  # bytes given to it and not yet acknowledged
    delay: float  # seconds until a packet given now is predicted to start arriving
    room: int  # bytes that it could write now; anything more waits in its queue
    srtt: float = 0.0  # seconds: the round trip with its queues, smoothed as in RFC 6298
    rtt_variation: float = 0.0  # seconds: the mean deviation from that, likewise
    loss: float = 0.0  # the share of its packets lost lately; 0 over TCP, which hides its losses
    window: int = 0  # bytes that it may have in flight


class ChunkTime(msgspec.Struct, frozen=True, gc=False):
    """How long one chunk occupied its path, without queueing and propagation."""

    path: int  # a `PathView.index`
    batch: int  # a `Batch.number`
    size: int  # bytes
    packets: float  # `size` in packets of the standard 1,400 bytes
    seconds: float  # always positive
    now: float  # when the acknowledgement came
    rescue: bool = False  # it is a copy, repair or probe that the controller added by itself


class Delivery(msgspec.Struct, frozen=True, gc=False):
    """A batch that is whole at the receiver, as are all before it."""

    batch: int  # a `Batch.number`
    size: int  # bytes
    arrived: float  # seconds: when the source handed it over
    now: float  # when the acknowledgement came


class Oracle(Protocol):
    """The truth about each link, which only a simulation can tell."""

    def rate(self, path: int, now: float) -> float:
        """Mean bytes a second in the state that the link is in at `now`."""

    def mean_rate(self, path: int) -> float:
        """Mean bytes a second in the long run."""


class Context(msgspec.Struct, frozen=True):
    """What a policy is told before its first batch."""

    seed: int = 0  # for any randomness, so that a simulation repeats
    simulated: bool = False  # true in virtual time, where background threads would not repeat
    oracle: Oracle | None = None


class Policy:
    """Decides how many packets of a batch each path gets. Subclass it and write `allocate`.

    Options on the command line (`NAME,step=0.05`) become keyword arguments of `__init__`.
    """

    #: Set this to cut large batches into fewer, larger packets. An erasure code needs it: data and
    #: parity together are at most 255 packets, and beyond that redundancy is sent as plain copies.
    max_packets: int | None = None

    def start(self, context: Context) -> None:
        """Called before anything else of an upload, and again if this instance runs another."""

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> Sequence[int]:
        """Return a number of packets for each of `paths`, which is never empty.

        The numbers may add up to `batch.packets`; to more, which adds redundancy, with at most
        `batch.total` on one path; or to fewer, and then the rest is offered again at the next
        acknowledgement or timer. `paths` changes from call to call as paths come and go.
        """
        raise NotImplementedError

    def observe(self, chunk: ChunkTime) -> None:
        """Called for every chunk that is acknowledged, rescues and probes included."""

    def on_delivery(self, delivery: Delivery) -> None:
        """Called for every batch, in order, unless it was given up at its deadline."""


def split(packets: int, weights: Sequence[float]) -> list[int]:
    """Share out `packets` in proportion to `weights`, rounding by largest remainders."""
    total = sum(weights)
    if total <= 0:
        weights, total = [1.0] * len(weights), len(weights)
    exact = [packets * weight / total for weight in weights]
    counts = [int(share) for share in exact]
    by_remainder = sorted(range(len(exact)), key=lambda i: counts[i] - exact[i])
    for i in by_remainder[: packets - sum(counts)]:
        counts[i] += 1
    return counts
