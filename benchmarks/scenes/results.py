"""What a benchmark measured, as it is stored in `results.json`. Times are seconds."""

import statistics
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np

from anabranch.errors import ConfigError

VERSION = 1
PERCENTILES = (50, 95, 99)


class Run(msgspec.Struct, frozen=True, kw_only=True):
    scene: str
    tool: str
    payload: int  # bytes
    latencies: list[float]  # a frame each; a file is one frame
    missing: int = 0  # frames that never came, whose latency is the time waited for them
    sent: list[int] = []  # IP bytes on each link
    lateness: float = 0.0  # of the forwarder, at its 99th percentile
    cpu: list[float] = []  # share of a core: the sender, the receiver, the harness
    said: str = ""  # the sender's standard output
    error: str = ""

    @property
    def wire(self) -> float:
        return sum(self.sent) / self.payload

    @property
    def figures(self) -> list[float]:
        """The percentiles of a stream, or the one time of a file."""
        if len(self.latencies) == 1:
            return self.latencies
        return [float(value) for value in np.percentile(self.latencies, PERCENTILES)]


def medians(runs: Sequence[Run]) -> list[float]:
    return [statistics.median(each) for each in zip(*(run.figures for run in runs), strict=True)]


class Results(msgspec.Struct, frozen=True, kw_only=True):
    version: int = VERSION
    method: str  # the command and the machine
    runs: list[Run]

    def by_scene(self) -> dict[str, dict[str, list[Run]]]:
        scenes: dict[str, dict[str, list[Run]]] = {}
        for run in self.runs:
            scenes.setdefault(run.scene, {}).setdefault(run.tool, []).append(run)
        return scenes


class _Versioned(msgspec.Struct):
    version: int


def load_results(path: Path) -> Results:
    stored = path.read_bytes()
    try:
        if msgspec.json.decode(stored, type=_Versioned).version > VERSION:
            raise ConfigError(f"{path} is from a newer benchmark: render it with that")
        return msgspec.json.decode(stored, type=Results)
    except msgspec.DecodeError as error:
        raise ConfigError(f"{path} is not a benchmark's results.json: {error}") from None
