"""A receiver, emulated relays and an agent in one process, joined by real sockets on loopback."""

import contextlib
import hashlib
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

import trio

from anabranch.agent import Policy, Stream, open_stream
from anabranch.emulator.config import Scene
from anabranch.emulator.relays import Emulator, open_emulator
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
    """Path `i` of the stream crosses link `i`. Leaving the block waits for all that was written."""
    inbox = Inbox()
    with tempfile.TemporaryDirectory(prefix="anabranch-") as state:
        async with (
            open_receiver(inbox, listen="127.0.0.1:0", state=Path(state, "receiver")) as receiver,
            open_emulator(scene, receiver.addresses[0]) as emulator,
            trio.open_nursery() as nursery,
        ):
            ticket = await receiver.make_ticket(addresses=[str(receiver.addresses[0])])
            async with open_stream(
                to=ticket, paths=emulator.paths, policy=policy, state=state
            ) as stream:
                rig = Rig(stream, emulator)
                nursery.start_soon(_hash_arrivals, inbox, rig)
                await rig.sleep_until(0.0)
                yield rig


async def _hash_arrivals(inbox: Inbox, rig: Rig) -> None:
    digest = hashlib.sha256()
    with contextlib.suppress(UploadError):  # the agent's own error says why
        async for data in await inbox.accept():
            digest.update(data)
    rig.received = digest.hexdigest()
