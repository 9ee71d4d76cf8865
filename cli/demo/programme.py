"""What the demo will send, over which links, under which policies."""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from anabranch.agent import Policy
from anabranch.agent.policies import load_policy
from anabranch.config import Rate
from anabranch.emulator.kit.uploads import prepare_upload
from anabranch.emulator.links.fidelity import approximations
from anabranch.emulator.scene import LinkSpec, Scene, shipped_scenes
from anabranch.emulator.simulation.replication import make_trial
from anabranch.emulator.simulation.simulator import prepare_scene
from anabranch.emulator.workload import Video
from anabranch.errors import ConfigError, reason
from anabranch.text import read_blocks
from anabranch.units import format_rate, format_size

# How much faster the shipped links may be made, so that a file fits a run. Beyond it, one process
# that plays every role would measure its own CPU.
MOST_SPEED_UP = 4

Batches = Sequence[tuple[float, bytes]]  # each with the time at which it is due


@dataclass(frozen=True, slots=True)
class DemoRun:
    label: str
    policy: Policy
    scene: Scene
    alone: bool = False  # it is the best single path


@dataclass(frozen=True, slots=True)
class Programme:
    scene: Scene
    batches: Batches
    digest: str
    subject: str  # what is sent, in words
    runs: tuple[DemoRun, ...]
    remarks: Sequence[str]  # what the relays only approximate of a user's own links

    @property
    def size(self) -> int:
        return _size(self.batches)


def make_programme(
    policies: Sequence[str], config: str | None, traces: Path | None, file: Path | None
) -> Programme:
    loaded = [(name, load_policy(name)) for name in dict.fromkeys(policies)]
    scene = prepare_scene(shipped_scenes()["demo"] if config is None else config, traces)
    batches: Batches
    scene, batches = prepare_upload(scene, None, None)
    best, room = _best_link(scene), _size(batches)
    subject = f"{format_size(room)} in {len(batches)} batches"
    if isinstance(scene.workload, Video):
        subject = f"a video-like stream of {format_rate(scene.workload.rate)}"
    if file is not None:
        data, whole = _read(file, room * (MOST_SPEED_UP if config is None else 1))
        batches = _recut(batches, data)
        subject = f"{file.name} ({format_size(len(data))})"
        subject = subject if whole else f"the first {len(data)} bytes of {file.name}"
        if len(data) > room:
            faster = (_faster(link, len(data) / room) for link in scene.links)
            scene = replace(scene, links=tuple(faster))
    runs = [DemoRun(name, policy, scene) for name, policy in loaded]
    single = replace(scene, links=(scene.links[best],))
    runs.append(
        DemoRun(f"best single path ({single.links[0].name})", load_policy("auto"), single, True)
    )
    digest = hashlib.sha256(b"".join(data for _, data in batches)).hexdigest()
    remarks = [] if config is None else approximations(scene.links, "relays", "auto")
    return Programme(scene, batches, digest, subject, tuple(runs), remarks)


def _best_link(scene: Scene) -> int:
    """In hindsight: the one on which an ideal sender would have the least mean latency."""
    trials = (make_trial(replace(scene, links=(link,)), scene.seed) for link in scene.links)
    means = [float(trial.limit.mean()) for trial in trials]
    return means.index(min(means))


def _read(file: Path, limit: int) -> tuple[bytes, bool]:
    """Up to `limit` bytes, and whether they are all."""
    try:
        with file.open("rb") as opened:
            data = b"".join(read_blocks(opened, limit + 1))
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {reason(error)}; name a readable file") from None
    if not data:
        raise ConfigError(f"{file} is empty, so there is nothing to time: name another, or none")
    return data[:limit], len(data) <= limit


def _recut(batches: Batches, data: bytes) -> Batches:
    """`data`, at the times and in the proportions of `batches`."""
    total = _size(batches)
    ends = itertools.accumulate((len(batch) for _, batch in batches), initial=0)
    cuts = itertools.pairwise(end * len(data) // total for end in ends)
    return [(time, data[a:b]) for (time, _), (a, b) in zip(batches, cuts, strict=True) if a < b]


def _faster(link: LinkSpec, factor: float) -> LinkSpec:
    assert link.markov is not None
    rates = tuple(Rate(rate * factor) for rate in link.markov.rates)
    return replace(link, markov=replace(link.markov, rates=rates))


def _size(batches: Batches) -> int:
    return sum(len(data) for _, data in batches)
