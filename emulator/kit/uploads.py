"""One upload of real bytes under a policy, for a test to look at."""

import operator
import random
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from anabranch.agent.policy import Policy
from anabranch.agent.settings import TransportName
from anabranch.agent.status import Latency
from anabranch.config import Size
from anabranch.emulator.kit.script import Script, ScriptRunner
from anabranch.emulator.links.fidelity import Mode, approximations, omissions
from anabranch.emulator.scene import LinkSpec, Scene, SceneLike
from anabranch.emulator.simulation.fork_join import windowless
from anabranch.emulator.simulation.intervals import summarise
from anabranch.emulator.simulation.replication import (
    PolicyLike,
    choose_transport,
    draw_batches,
    faults_unlogged,
    make_policy,
    make_trial,
    name_of,
)
from anabranch.emulator.simulation.simulator import prepare_scene
from anabranch.emulator.simulation.virtual import VirtualSend
from anabranch.emulator.workload import File
from anabranch.errors import ConfigError, PolicyError

MOST_BYTES = 1_000_000_000  # all are held in memory, both as sent and as received
DEFAULT_SCENE = {
    "workload": {"kind": "video", "rate": "4Mbit/s", "duration": "2s"},
    "links": [
        {"name": "fast", "rate": "8Mbit/s", "delay": "10ms"},
        {"name": "medium", "rate": "4Mbit/s", "delay": "20ms"},
        {"name": "slow", "rate": "1Mbit/s", "delay": "40ms"},
    ],
}


@dataclass(frozen=True, slots=True)
class FinishedUpload:
    sent: bytes = field(repr=False)
    received: bytes = field(repr=False)
    latency: Latency  # seconds
    seconds: float  # from the first batch until the last had arrived
    path_bytes: dict[str, int]  # by link name, copies included
    notes: tuple[str, ...]  # what this kind of upload only approximated of the scene, or left out
    policy: Policy = field(repr=False, compare=False)  # the one that ran, with what it learnt


def remark_on(
    links: Sequence[LinkSpec], mode: Mode, transport: TransportName, seconds: float
) -> tuple[str, ...]:
    """An upload's notes. A key with no effect is also a warning, since its test proves nothing."""
    for omission in omissions(links, mode, transport, seconds):
        warnings.warn(omission, stacklevel=3)
    return tuple(approximations(links, mode, transport, seconds))


def prepare_upload(
    scene: SceneLike | None, data: bytes | None, seed: int | None
) -> tuple[Scene, list[tuple[float, bytes]]]:
    """The scene, and its batches: `data` as a file, or else its workload in random bytes."""
    scene = prepare_scene(DEFAULT_SCENE if scene is None else scene)
    scene = replace(scene, seed=scene.seed if seed is None else operator.index(seed))
    if data is not None:
        if not data:
            raise ConfigError("there is no data to upload: give some, or None for the workload")
        scene = replace(scene, workload=File(size=Size(len(data))))
    sizes = draw_batches(scene, scene.seed)
    if sum(size for _, size in sizes) > MOST_BYTES:
        raise ConfigError("a test's upload can be 1 GB at most: shorten the workload")
    draws, offset, batches = random.Random(scene.seed), 0, []
    for time, size in sizes:
        batches.append((time, data[offset : offset + size] if data else draws.randbytes(size)))
        offset += size
    return scene, batches


def simulated_upload(
    policy: PolicyLike,
    scene: SceneLike | None = None,
    *,
    data: bytes | None = None,
    seed: int | None = None,
    pure: bool = False,
    transport: str | None = None,
    during: Script | None = None,
) -> FinishedUpload:
    """Upload in virtual time, while the generator function `during` changes the links.

    Raises `PolicyError` if the policy fails or never finishes, and whatever `during` raises.
    """
    if pure and during:
        raise ConfigError(
            "`during` cannot go with `pure`, where a chunk's time is settled as soon as it is "
            "placed: leave one out, or give the link `faults` in the scene"
        )
    carrier = choose_transport(transport, pure=pure)
    scene, batches = prepare_upload(scene, data, seed)
    trial, received, made = make_trial(scene, scene.seed), bytearray(), make_policy(policy)
    links = trial.links()
    script = ScriptRunner(during, scene.links, links)

    def by_link() -> dict[str, int]:
        return {link.name: size for link, size in zip(links, send.outcome.path_bytes, strict=True)}

    def step() -> None:
        script.step(send.now, len(received), by_link())
        send.at(script.due, step)

    with faults_unlogged():
        send = VirtualSend(
            links,
            made,
            seed=scene.seed % 2**64,
            pure=pure,
            transport=carrier,
            on_output=received.extend,
        )
        send.at(script.due, step)
        outcome = send.run(batches, trial.until)
    if send.policy.error:
        raise send.policy.error
    sent = b"".join(batch for _, batch in batches)
    if len(received) < len(sent):
        raise PolicyError(
            f"only {len(received):,} of {len(sent):,} bytes had arrived after {trial.until:.0f} s: "
            "the policy or the links are too slow"
        )
    latency, _ = summarise([np.array(outcome.delivered) - trial.born])
    script.check_ended(outcome.delivered[-1])
    notes = remark_on(script.specs, "streams", carrier, outcome.delivered[-1])
    if pure:
        notes += windowless([(name_of(policy), made)])
    return FinishedUpload(
        sent, bytes(received), latency, outcome.delivered[-1], by_link(), notes, made
    )
