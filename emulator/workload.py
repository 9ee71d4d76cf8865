"""What a scene sends: the `[workload]` table, as a seeded series of batches."""

import random
from collections.abc import Iterator

from anabranch.config import Duration, Rate, Section, Size

HIGHEST_FPS = 10_000


class Video(Section, frozen=True, kw_only=True, tag_field="kind", tag="video"):
    """Frames at a fixed pace, averaging `rate`. The first is a keyframe."""

    rate: Rate
    duration: Duration
    fps: float = 30.0
    keyframe_interval: int = 60  # frames
    keyframe_factor: float = 6.0  # times the size of any other frame
    jitter: float = 0.3  # each size is off by up to this share, evenly either way

    def __post_init__(self) -> None:
        if not (self.rate and self.duration):
            raise ValueError("a video's rate and duration must be above 0")
        if not 0 < self.fps <= HIGHEST_FPS:
            raise ValueError(f"fps must be above 0 and at most {HIGHEST_FPS}")
        if self.keyframe_interval < 1 or not 1 <= self.keyframe_factor <= 1000:
            raise ValueError("keyframe_interval must be at least 1, and keyframe_factor 1 to 1000")
        if not 0 <= self.jitter < 1:
            raise ValueError("jitter must be at least 0 and below 1")

    def batches(self, seed: int) -> Iterator[tuple[float, int]]:
        """The time at which each frame is due, and its bytes."""
        draws = random.Random(f"{seed}/video")
        weight = 1 + (self.keyframe_factor - 1) / self.keyframe_interval
        usual = self.rate / self.fps / weight
        for frame in range(max(1, round(self.duration * self.fps))):
            size = usual if frame % self.keyframe_interval else usual * self.keyframe_factor
            yield frame / self.fps, max(1, round(size * (1 + self.jitter * draws.uniform(-1, 1))))


class File(Section, frozen=True, kw_only=True, tag_field="kind", tag="file"):
    """So many bytes, all there at the start."""

    size: Size

    def __post_init__(self) -> None:
        if not self.size:
            raise ValueError("a file's size must be above 0")

    def batches(self, seed: int) -> Iterator[tuple[float, int]]:
        yield 0.0, int(self.size)


Workload = Video | File
