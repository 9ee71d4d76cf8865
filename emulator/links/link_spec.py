"""A link as a config describes it. docs/links.md explains every key."""

import os
from collections.abc import Callable
from typing import Self

from msgspec.structs import replace

from anabranch.config import Duration, Size
from anabranch.emulator.links.faults import Fault
from anabranch.emulator.links.impairments.delay import DelayStep, check_delay
from anabranch.emulator.links.impairments.delay_trace import DelayTraceSpec, load_delay_trace
from anabranch.emulator.links.impairments.fades import FadesSpec
from anabranch.emulator.links.impairments.policer import PolicerSpec
from anabranch.emulator.links.impairments.reorder import ReorderSpec
from anabranch.emulator.links.impairments.rival import RivalSpec
from anabranch.emulator.traces import TraceSpec
from anabranch.errors import ConfigError
from anabranch.limits import PACKET_SIZE
from anabranch.models import LinkModel

BUFFER_PACKETS = 250  # a modem's usual queue: 300 ms at 10 Mbit/s
BUFFERS = (1500, 1_000_000_000)  # bytes: from one IP packet to far more than any modem holds
GRANTS = (1e-4, 1.0)  # seconds: from below the shortest 5G slot to above any satellite's frame
MTUS = (576, 65_535)  # bytes: what every IPv4 host must accept, and the largest IP packet
MAX_FAULTS = 2000  # a link: a flap every 5 s for hours
MAX_STEPS = 2000  # of delay; more belong in a delay trace


class DirectionSpec(LinkModel, frozen=True, kw_only=True):
    """The keys that the way up and the way back have in common."""

    trace: str | TraceSpec | None = None
    delay: Duration | None = None
    delay_steps: tuple[DelayStep, ...] = ()
    delay_trace: str | DelayTraceSpec | None = None
    jitter: Duration | None = None
    grant: Duration | None = None
    buffer: Size | None = None
    buffer_packets: int | None = None
    loss: float = 0.0  # a share of packets
    fades: FadesSpec | None = None
    reorder: ReorderSpec | None = None
    policer: PolicerSpec | None = None
    mtu: int | None = None
    rival: RivalSpec | None = None

    def __post_init__(self) -> None:
        self._check_speed()
        check_delay(self.delay or 0)
        check_delay(self.jitter or 0)
        if self.delay_steps and self.delay_trace:
            raise ValueError("give delay_steps or delay_trace, not both")
        times = [step.at for step in self.delay_steps]
        if len(times) > MAX_STEPS:
            raise ValueError(f"give {MAX_STEPS} delay_steps at most, or else a delay_trace")
        if times != sorted(set(times)):
            raise ValueError("each of delay_steps must be at a later time than the one before")
        if self.grant is not None and not GRANTS[0] <= self.grant <= GRANTS[1]:
            raise ValueError('grant must be from 100us to 1s, like "10ms"')
        if self.buffer is not None and self.buffer_packets is not None:
            raise ValueError("give buffer or buffer_packets, not both")
        if self.buffer is not None and not BUFFERS[0] <= self.buffer <= BUFFERS[1]:
            raise ValueError("buffer must be from 1500B to 1GB")
        if self.buffer_packets is not None and not 1 <= self.buffer_packets <= 500_000:
            raise ValueError("buffer_packets must be from 1 to 500000")
        check_loss(self.loss)
        if self.mtu is not None and not MTUS[0] <= self.mtu <= MTUS[1]:
            raise ValueError(f"mtu is the bytes of an IP packet, from {MTUS[0]} to {MTUS[1]}")

    def _check_speed(self) -> None:
        super().__post_init__()

    def _speeds(self) -> tuple[str, ...]:
        return (*super()._speeds(), "trace")

    @property
    def has_speed(self) -> bool:
        return any(getattr(self, key) is not None for key in self._speeds())

    @property
    def recording(self) -> TraceSpec | None:
        """`trace`, whichever way it was written."""
        return TraceSpec(file=self.trace) if isinstance(self.trace, str) else self.trace

    @property
    def delay_recording(self) -> DelayTraceSpec | None:
        """`delay_trace`, whichever way it was written."""
        trace = self.delay_trace
        return DelayTraceSpec(file=trace) if isinstance(trace, str) else trace

    @property
    def buffer_bytes(self) -> int:
        return int(self.buffer or (self.buffer_packets or BUFFER_PACKETS) * PACKET_SIZE)

    def with_delay_trace(self, folder: os.PathLike[str]) -> Self:
        """This, with its delay trace found in `folder` and checked."""
        if (trace := self.delay_recording) is None:
            return self
        found = replace(trace, file=os.path.join(folder, os.path.expanduser(trace.file)))
        if not os.path.exists(found.file):
            raise ConfigError(
                f"the delay_trace {trace.file} is not in {os.fspath(folder)}: correct the path, "
                "or name the folder of traces with --traces"
            )
        load_delay_trace(found)
        return replace(self, delay_trace=found)


class BackSpec(DirectionSpec, frozen=True, kw_only=True):
    """The way from the receiver to the agent. With no speed of its own it has no queue."""

    name: str = "back"

    def _check_speed(self) -> None:
        if self.has_speed:
            super()._check_speed()
            return
        queued = ("grant", "buffer", "buffer_packets", "rival", "shape", "sigma")
        given = [key for key in queued if getattr(self, key) is not None]
        if given or self.service != "constant":
            raise ValueError(f"{(*given, 'service')[0]} needs a queue: give back a rate or a trace")


class LinkSpec(DirectionSpec, frozen=True, kw_only=True):
    delay: Duration = Duration(0.0)
    delay_back: Duration | None = None  # the same as `delay`, if absent
    back: BackSpec | None = None
    udp: bool = True
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_delay(self.delay_back or 0)
        if self.delay_back is not None and self.back and self.back.delay is not None:
            raise ValueError("give delay_back or back.delay, not both")
        if len(self.faults) > MAX_FAULTS:
            raise ValueError(f"a link can have {MAX_FAULTS} faults at most")

    @property
    def way_back(self) -> BackSpec:
        """`back`, with the way up's delays, jitter and MTU where it has none of its own."""
        back = self.back or BackSpec()
        delay = self.delay_back if back.delay is None else back.delay
        if delay is None and not (back.delay_steps or back.delay_trace):
            back = replace(back, delay_steps=self.delay_steps, delay_trace=self.delay_trace)
        return replace(
            back,
            delay=self.delay if delay is None else delay,
            jitter=self.jitter if back.jitter is None else back.jitter,
            mtu=back.mtu or self.mtu,
        )

    def each_way(self, change: Callable[[DirectionSpec], DirectionSpec]) -> "LinkSpec":
        """The link with `change` made to the way up, and to `back` if that is given."""
        changed = replace(change(self), back=self.back and change(self.back))
        assert isinstance(changed, LinkSpec)
        return changed


def check_loss(share: float) -> None:
    if isinstance(share, str) or not 0 <= share < 1:
        raise ValueError("loss is a share, at least 0 and below 1: write 0.05 for 5%")
