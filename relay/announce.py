"""Tells the neighbourhood about a relay, by mDNS. Needs the `discover` extra."""

import contextlib
import logging
import os
import re
import socket
from collections.abc import Callable, Sequence

import trio
import zeroconf

from anabranch.blocking import in_thread

SERVICE = "_anabranch._tcp.local."
LOOK_EVERY = 2.0  # seconds between checks of this host's addresses

_log = logging.getLogger(__name__)


async def announce(port: int, addresses: Callable[[], Sequence[str]], password: bool) -> None:
    """Announce on `addresses()`, anew whenever they change. Says goodbye when cancelled."""
    # The random part spares the wait for name conflicts, and tells a restarted relay from the old.
    label = f"{re.sub('[^A-Za-z0-9-]', '-', socket.gethostname())[:40]}-{os.urandom(3).hex()}"
    while True:
        current = await in_thread(addresses)
        service = zeroconf.ServiceInfo(
            SERVICE,
            f"{label}.{SERVICE}",
            port=port,
            properties={"txtvers": "1", "auth": "password" if password else "none"},
            server=f"{label}.local.",
            parsed_addresses=[*current],
        )
        responder = await in_thread(_register, service, current)
        try:
            while await in_thread(addresses) == current:
                await trio.sleep(LOOK_EVERY)
        finally:
            with trio.CancelScope(shield=True):
                await in_thread(responder.close)


def _register(service: zeroconf.ServiceInfo, addresses: Sequence[str]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    try:
        if addresses:
            responder = stack.enter_context(zeroconf.Zeroconf([*addresses]))
            responder.register_service(service, cooperating_responders=True)
    except (OSError, RuntimeError, zeroconf.Error) as error:
        _log.warning("cannot announce the relay until the interfaces change: %s", error)
    return stack
