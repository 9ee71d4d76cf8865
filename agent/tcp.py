"""What the agent asks of the kernel's TCP. None of it needs privilege, and all of it is optional."""

import contextlib
import socket

from anabranch.agent.engine.knobs import K


def tune(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(OSError, AttributeError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, K.cc.encode())
