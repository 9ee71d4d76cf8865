"""A receiver, emulated relays and an agent in one process, joined by real sockets on loopback."""

import contextlib
import hashlib
import tempfile
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import trio

from anabranch.agent import Policy, Stream, open_stream
from anabranch.agent.api import Options
from anabranch.emulator.relays.server import Emulator, open_relays
from anabranch.emulator.scene import Scene
from anabranch.errors import UploadError
from anabranch.receiver import Inbox, open_receiver

# Seconds into the scene at which the stream begins. It is fixed, so that every run meets the same
# stretch of each link, and long enough for handshakes over a round trip of 100 ms.
START = 0.4


@dataclass(slots=True)
class Rig:
    stream: Stream
    emulator: Emulator
    received: str = ""  # the SHA-256 of what left the receiver, once the block has ended

    def now(self) -> float:
        """Seconds since the stream began."""
        return self.emulator.clock.now() - START

    async def sleep_until(self, time: float) -> None:
        await self.emulator.clock.sleep_until(START + time)


@contextlib.asynccontextmanager
async def open_rig(scene: Scene, policy: Policy | str = "auto") -> AsyncIterator[Rig]:
    """A loopback stream that begins at `START`, and whose arrivals are hashed."""
    digest = hashlib.sha256()
    async with open_loopback(scene, digest.update, policy=policy) as (stream, emulator):
        rig = Rig(stream, emulator)
        await rig.sleep_until(0.0)
        yield rig
    rig.received = digest.hexdigest()


@contextlib.asynccontextmanager
async def open_loopback(
    scene: Scene,
    on_arrival: Callable[[bytes], None],
    *,
    held: bool = False,
    **options: Unpack[Options],
) -> AsyncIterator[tuple[Stream, Emulator]]:
    """Path `i` of the stream crosses link `i`. Leaving the block waits for all that was written."""
    inbox = Inbox()
    with tempfile.TemporaryDirectory(prefix="anabranch-") as state:
        async with (
            open_receiver(inbox, listen="127.0.0.1:0", state=Path(state, "receiver")) as receiver,
            open_relays(scene, receiver.addresses[0], held=held) as emulator,
            trio.open_nursery() as nursery,
        ):
            ticket = await receiver.make_ticket(addresses=[str(receiver.addresses[0])])
            options |= {"to": ticket, "paths": emulator.paths, "state": state}
            nursery.start_soon(_collect, inbox, on_arrival)
            async with open_stream(**options) as stream:
                yield stream, emulator


async def _collect(inbox: Inbox, on_arrival: Callable[[bytes], None]) -> None:
    with contextlib.suppress(UploadError):  # the agent's own error says why
        async for data in await inbox.accept():
            on_arrival(data)
