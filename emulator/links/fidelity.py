"""What each way of using a link only approximates or leaves out, in words for its user."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from anabranch.agent.engine.transports.choice import CLEAN, FAST
from anabranch.agent.settings import TransportName
from anabranch.datagrams import BASE_SIZE, IP_COST
from anabranch.emulator.links.faults import BlockUdp
from anabranch.emulator.links.link import SEGMENT, Link
from anabranch.emulator.links.link_spec import DirectionSpec, LinkSpec
from anabranch.units import format_duration, format_rate

#: `streams` is the simulator. It and `relays` are as exact as `packets` on a link that carries UDP.
Mode = Literal["packet-level", "packets", "relays", "streams", "plan"]

_TUN_MTU = 1500  # bytes: of the devices at packet level
# Round trips in which `auto` tries UDP while its data goes over TCP. A real stream spends the first
# of the two on opening, before any data.
_TCP_START = {"streams": 2, "relays": 1}
_NOTABLE_START = 0.1  # the share of an upload from which that start is worth a note
_APPROXIMATED_ON_TCP = {
    "loss": "stalls the stream for a retransmission, but does not shrink its window",
    "fades": "stall the stream for retransmissions, but do not shrink its window",
    "policer": "slows the stream to its rate, and drops nothing",
    "rival": "is a model of CUBIC, and the stream does not back off for it",
}
_LEFT_OUT_ON_TCP = {"reorder": "a stream keeps its order", "mtu": "a stream has no packets"}
_BUFFERS = ("buffer", "buffer_packets")
_UNPLANNED = (*_APPROXIMATED_ON_TCP, *_LEFT_OUT_ON_TCP, "jitter", "grant", *_BUFFERS)


class _Remark(NamedTuple):
    text: str
    left_out: bool = False  # the key has no effect at all


def approximations(
    links: Sequence[LinkSpec],
    mode: Mode,
    transport: TransportName | None = None,
    seconds: float = math.inf,
) -> list[str]:
    """A sentence for each key of these links that `mode` does not apply exactly.

    `transport` and `seconds` are those of the upload that crosses them, where that is known.
    """
    remarks = (each for link in links for each in _remarks(link, mode, transport, seconds))
    return list(dict.fromkeys(each.text for each in remarks))


def omissions(
    links: Sequence[LinkSpec], mode: Mode, transport: TransportName, seconds: float
) -> list[str]:
    """Those of the `approximations` that say that a key has no effect at all."""
    remarks = (each for link in links for each in _remarks(link, mode, transport, seconds))
    return list(dict.fromkeys(each.text for each in remarks if each.left_out))


def _may_use_tcp(link: LinkSpec, transport: TransportName | None) -> bool:
    """Whether data may stay on TCP: under `auto` it does without UDP, and on a fast, clean link."""
    if transport != "auto":
        return transport != "udp"
    narrow = link.mtu is not None and link.mtu < BASE_SIZE + IP_COST
    fast = link.loss < CLEAN and Link(link, 0).mean_rate >= FAST
    return _blocks_udp(link) or narrow or fast


def _blocks_udp(link: LinkSpec) -> bool:
    """Whether the link drops UDP at any time."""
    return not link.udp or any(isinstance(fault, BlockUdp) for fault in link.faults)


def _start_on_tcp(spec: LinkSpec, mode: Mode, seconds: float) -> Iterator[_Remark]:
    """What a short upload misses of a link before `auto` has moved it to UDP."""
    keys = [
        (key, f"`{prefix}{key}`")
        for prefix, way in (("", spec), ("back.", spec.back))
        for key in (*_APPROXIMATED_ON_TCP, *_LEFT_OUT_ON_TCP, *_BUFFERS)
        if getattr(way, key, None)
    ]
    link = Link(spec, 0)
    start = _TCP_START[mode] * (link.delay + link.delay_back)
    if keys and start > _NOTABLE_START * seconds:
        said = (
            f"{name} is {'left out' if key in _LEFT_OUT_ON_TCP else 'approximated'}"
            for key, name in keys
        )
        throughout = seconds < start + link.delay
        yield _Remark(
            f"The path over {spec.name} starts on TCP for about {format_duration(start)}, where "
            f"{' and '.join(said)}. Choose the transport udp, or a longer workload.",
            left_out=throughout and any(key in _LEFT_OUT_ON_TCP for key, _ in keys),
        )


def _remarks(
    link: LinkSpec, mode: Mode, transport: TransportName | None, seconds: float
) -> Iterator[_Remark]:
    if mode in ("streams", "relays") and not _may_use_tcp(link, transport):
        if transport == "auto":
            yield from _start_on_tcp(link, mode, seconds)
        mode = "packets"
    yield from _of_direction(link, "", mode)
    if mode == "plan":
        given = {"back": link.back, "faults": link.faults, "udp": not link.udp}
        yield from (_unplanned(key) for key, value in given.items() if value)
    elif link.back:
        yield from _of_direction(link.back, "back.", mode)
    if mode in ("streams", "relays"):
        yield from _too_kind(link)
    if transport == "tcp" and _blocks_udp(link):  # no omission: the upload does go without UDP
        yield _Remark("Blocking UDP changes nothing on TCP.")


def _of_direction(direction: DirectionSpec, prefix: str, mode: Mode) -> Iterator[_Remark]:
    given = {key for key in direction.__struct_fields__ if getattr(direction, key)}
    if mode == "plan":
        keys = (*_UNPLANNED, "delay_steps", "delay_trace")
        yield from (_unplanned(key) for key in keys if key in given)
        return
    if mode == "packet-level":
        if direction.mtu and direction.mtu > _TUN_MTU:
            yield _Remark(f"`{prefix}mtu` is {_TUN_MTU} in effect: the devices carry no more.")
        return
    if direction.rival and mode != "streams":
        yield _Remark(f"`{prefix}rival` is a model of CUBIC; --packet-level runs the kernel's.")
    if mode == "packets":
        return
    for key, effect in _APPROXIMATED_ON_TCP.items():
        if key in given:
            yield _Remark(f"On TCP, `{prefix}{key}` {effect}.")
    for key, why in _LEFT_OUT_ON_TCP.items():
        if key in given:
            yield _Remark(f"On TCP, `{prefix}{key}` is left out, since {why}.", left_out=True)
    for key in _BUFFERS:
        if key in given:
            effect = "makes the sender wait" if mode == "relays" else "does not bound the queue"
            yield _Remark(
                f"On TCP, `{prefix}{key}` {effect}, and drops nothing.", left_out=mode == "streams"
            )


def _unplanned(key: str) -> _Remark:
    return _Remark(f"The plan leaves out `{key}`.", left_out=True)


def _too_kind(spec: LinkSpec) -> Iterator[_Remark]:
    """How far a stream with no congestion window is from a real one, by Mathis's formula."""
    if not spec.loss:
        return
    link = Link(spec, 0)
    rtt = link.delay + link.delay_back
    if rtt and (reno := SEGMENT / rtt * math.sqrt(1.5 / spec.loss)) < link.mean_rate:
        yield _Remark(
            f"TCP is too fast on {spec.name}: it may reach {format_rate(link.mean_rate)}, where "
            f"Reno would carry about {format_rate(reno)} through {spec.loss * 100:g}% loss with a "
            f"round trip of {format_duration(rtt)}. `emulate --packet-level` runs the kernel's TCP."
        )
