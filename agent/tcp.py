"""What the agent asks of the kernel's TCP. None of it needs privilege, and all of it is optional.

The controller already keeps each path's queue short, so the best congestion control is the one
that stays out of its way. That is Reno until a link loses packets: it does not pace a key frame
out at last second's rate, as BBR does, nor leave slow start early, as CUBIC does. Once losses have
made Reno's window the tighter of the two, the connection moves to BBR, or else to CUBIC.
"""

import socket
import struct
import sys

# From Linux's `struct tcp_info`: snd_mss, snd_ssthresh, total_retrans and dsack_dups.
_TCP_INFO = struct.Struct("=16xI56xI20xI112xI")
LOSSES = 2  # retransmissions that were needed; a stall on a cellular link causes needless ones


def tune(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    _choose(sock, b"reno")


def outgrow_reno(sock: socket.socket, window: float) -> bool:
    """Leave Reno if it cannot keep `window` bytes in flight. True once there is no more to do."""
    if sys.platform != "linux":
        return True
    try:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    except OSError:
        return True
    segment, threshold, resent, needless = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
    if resent - needless < LOSSES or threshold * segment >= window:
        return False
    _choose(sock, b"bbr", b"cubic")
    return True


def _choose(sock: socket.socket, *controls: bytes) -> None:
    """Take the first that `net.ipv4.tcp_allowed_congestion_control` permits."""
    if sys.platform != "linux":
        return
    for control in controls:
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control)
        except OSError:
            continue
        return
