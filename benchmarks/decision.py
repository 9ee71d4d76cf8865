"""What one `adaptive` decision costs: `python -m benchmarks.decision`.

A decision is one `allocate` and five `observe` calls, with five paths and M = 100. The exit status
is 1 if it takes over 5% of a frame at 30 frames a second, or if it grows as the stream goes on.
"""

import statistics
import sys
import time

import numpy as np

from anabranch.agent.policies import load_policy
from anabranch.agent.policy import Batch, ChunkTime, Context, PathView
from anabranch.limits import PACKET_SIZE

FRAME = 1 / 30  # seconds
MOST_SHARE = 0.05  # of a frame
MOST_GROWTH = 1.25  # an old stream's cost over a young one's; the rest is noise
RATES = (400.0, 600.0, 800.0, 1200.0, 1600.0)  # packets a second: a load of 0.65
OLD, YOUNG = 30_000, 2_000  # batches before the timing; by 2,000 `markov` has its full window
TIMED = 4_096  # batches
ESTIMATORS = ("bayes", "one-sample", "markov")


class Stream:
    """Batches of about 100 packets, on paths with exponential packet times."""

    def __init__(self, estimator: str, age: int) -> None:
        self._policy = load_policy(f"adaptive,estimator={estimator}")
        self._policy.start(Context())
        self._generator = np.random.default_rng(0)
        self._paths = [
            PathView(index, str(index), rate * PACKET_SIZE, 0.02, 0, 0.01, 1 << 20)
            for index, rate in enumerate(RATES)
        ]
        self._number = 0
        self._counts = [20] * len(RATES)
        for _ in range(age):
            self.decide()

    def decide(self) -> float:
        """Processor seconds for the next batch."""
        number = self._number = self._number + 1
        now, packets = number * FRAME, int(self._generator.poisson(100))
        batch = Batch(number, packets, packets, PACKET_SIZE, now, now)
        sizes = [max(count, 1) for count in self._counts]
        seconds = (self._generator.gamma(sizes) / RATES).tolist()
        chunks = [
            ChunkTime(path, number - 1, size * PACKET_SIZE, size, seconds[path], now)
            for path, size in enumerate(sizes)
        ]
        began = time.thread_time()
        for chunk in chunks:
            self._policy.observe(chunk)
        self._counts = list(self._policy.allocate(batch, self._paths))
        return time.thread_time() - began


def main() -> int:
    print(f"{'estimator':12}{'mean':>9}{'longest':>10}{'of a frame':>12}{'old/young':>11}")
    passed = True
    for estimator in ESTIMATORS:
        streams = Stream(estimator, OLD), Stream(estimator, YOUNG)
        # In turns, so that both meet the same load on the machine.
        old, young = zip(*[[each.decide() for each in streams] for _ in range(TIMED)], strict=True)
        mean, growth = statistics.fmean(old), sum(old) / sum(young)
        print(
            f"{estimator:12}{mean * 1e6:6.0f} µs{max(old) * 1e3:7.2f} ms"
            f"{mean / FRAME:12.2%}{growth:11.2f}"
        )
        passed &= mean <= MOST_SHARE * FRAME and growth <= MOST_GROWTH
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
