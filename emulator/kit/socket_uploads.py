"""One upload in real time: an agent, emulated relays and a receiver, all on loopback."""

from collections.abc import Sequence

import trio

from anabranch.agent import Policy, SendStatus, Stream
from anabranch.agent.driver.sender import policy_seed
from anabranch.agent.settings import TransportName
from anabranch.emulator.kit.rig import open_loopback
from anabranch.emulator.kit.script import Script, ScriptRunner
from anabranch.emulator.kit.uploads import FinishedUpload, prepare_upload, remark_on
from anabranch.emulator.relays.server import Emulator
from anabranch.emulator.scene import Scene, SceneLike
from anabranch.emulator.simulation.replication import (
    PolicyLike,
    choose_transport,
    make_policy,
    make_trial,
)
from anabranch.errors import UploadError, first_leaf

PATIENCE = 30.0  # seconds with every path down; the agent's own ten minutes would hang a test
LOOK_EVERY = 0.01  # seconds, while the paths connect


def socket_upload(
    policy: PolicyLike,
    scene: SceneLike | None = None,
    *,
    data: bytes | None = None,
    seed: int | None = None,
    rescue: bool = True,
    transport: str | None = None,
    during: Script | None = None,
) -> FinishedUpload:
    """Upload over real sockets, while the generator function `during` changes the links.

    Raises `PolicyError` if the policy fails, whatever `during` raises, or else `UploadError`.
    """
    if trio.lowlevel.in_trio_task():
        raise RuntimeError("socket_upload runs its own event loop: call it from a plain function")
    carrier = choose_transport(transport, pure=False)
    scene, batches = prepare_upload(scene, data, seed)
    upload = SocketUpload(scene, batches, make_policy(policy))
    try:
        status, script = trio.run(upload.run, during, rescue, carrier)
    except BaseExceptionGroup as group:
        error = first_leaf(group)
        raise error from error.__cause__
    seconds = upload.last_arrival - upload.began
    script.check_ended(seconds)
    sent = b"".join(batch for _, batch in batches)
    notes = remark_on(script.specs, "relays", carrier, seconds)
    by_link = upload.by_link(status)
    return FinishedUpload(
        sent, bytes(upload.received), status.latency, seconds, by_link, notes, upload.policy
    )


class SocketUpload:
    """The scene is held at its start while the paths connect, and begins with the workload."""

    def __init__(
        self, scene: Scene, batches: Sequence[tuple[float, bytes]], policy: Policy
    ) -> None:
        self.policy = policy
        self.received = bytearray()
        self.began = self.last_arrival = 0.0  # on trio's clock
        self._scene, self._batches = scene, batches
        self._paths: list[str] = []  # the name of the path over each link

    async def run(
        self, during: Script | None, rescue: bool, transport: TransportName
    ) -> tuple[SendStatus, ScriptRunner]:
        scene = self._scene
        policy_seed.set(scene.seed % 2**64)
        allowed = make_trial(scene, scene.seed).until
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = allowed
            async with open_loopback(
                scene,
                self._collect,
                held=True,
                policy=self.policy,
                rescue=rescue,
                transport=transport,
                connect_timeout=PATIENCE,
                patience=PATIENCE,
            ) as (stream, emulator):
                self._paths = emulator.paths
                await _opened(stream, emulator, transport)
                emulator.clock.release()
                self.began = trio.current_time()
                script = ScriptRunner(during, scene.links, emulator.links)
                await nursery.start(self._follow, script, stream)
                for time, batch in self._batches:
                    await trio.sleep_until(self.began + time)
                    await stream.write(batch)
            nursery.cancel_scope.cancel()
            return stream.status(), script
        raise UploadError(f"not done after {allowed:.0f} s: the policy or the links are too slow")

    def by_link(self, status: SendStatus) -> dict[str, int]:
        by_path = {path.name: path.bytes for path in status.paths}
        links = zip(self._scene.links, self._paths, strict=True)
        return {link.name: by_path.get(path, 0) for link, path in links}

    def _collect(self, piece: bytes) -> None:
        self.received.extend(piece)
        self.last_arrival = trio.current_time()

    async def _follow(
        self, script: ScriptRunner, stream: Stream, task_status: trio.TaskStatus[None]
    ) -> None:
        """Step the script. What it does before its first `yield` comes before the first batch."""

        def step() -> None:
            now = trio.current_time() - self.began
            script.step(now, len(self.received), self.by_link(stream.status()))

        if script.due == 0:
            step()
        task_status.started()
        size = sum(len(batch) for _, batch in self._batches)
        while True:
            await trio.sleep_until(self.began + script.due)
            if len(self.received) >= size:  # only the farewells are left, which prove nothing
                return
            step()


async def _opened(stream: Stream, emulator: Emulator, transport: TransportName) -> None:
    """Wait until the first batch would meet what it does in a simulation.

    The links that work are then connected, and the stream's offer has made its round trip.
    """
    links = zip(emulator.paths, emulator.links, strict=True)
    waiting = {path: link for path, link in links if not link.silent(0.0)}
    offering = any(transport != "udp" or link.passes_udp(0.0) for link in waiting.values())
    with trio.move_on_after(PATIENCE):
        while waiting or (offering and not stream.status().batches):
            await trio.sleep(LOOK_EVERY)
            for path in stream.status().paths:
                if path.state not in ("connecting", "down"):
                    waiting.pop(path.name, None)
        return
    names = ", ".join(link.name for link in waiting.values()) or "the stream"
    raise UploadError(f"{names} did not open in {PATIENCE:.0f} s: lessen the delay or the loss")
