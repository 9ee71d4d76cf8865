"""Runs someone else's policy so that no fault of it can cost data.

Every call is wrapped and every answer checked. At the first exception or impossible answer, `auto`
takes over for the rest of the send, and the fault is raised when the send has ended.
"""

import logging
import operator
import traceback
from collections.abc import Iterable, Iterator
from itertools import islice

from anabranch.agent.engine.quota import MAX_BURST
from anabranch.agent.policies.auto import Auto
from anabranch.agent.policy import Batch, ChunkTime, Context, Delivery, PathView, Policy
from anabranch.errors import ConfigError, PolicyError
from anabranch.limits import PACKET_SIZE

log = logging.getLogger(__name__)


class GuardedPolicy:
    def __init__(self, policy: Policy, context: Context) -> None:
        self.error: PolicyError | None = None  # its first fault
        self._policy = policy
        try:
            policy.start(context)
            most = policy.max_packets
            if most is not None and operator.index(most) < 1:
                raise ValueError("max_packets must be at least 1")
        except ConfigError:
            raise
        except Exception as error:
            self._raised("start", error)

    def packet_size(self, size: int, fitting: int = PACKET_SIZE) -> int:
        """For a batch of `size` bytes, where packets of `fitting` bytes suit every path."""
        most = self._policy.max_packets
        return min(max(fitting, -(-size // most)), MAX_BURST) if most else fitting

    def allocate(self, batch: Batch, views: tuple[PathView, ...]) -> list[int]:
        try:
            answer: Iterable[int] = self._policy.allocate(batch, views)
            if isinstance(answer, Iterator):  # the policy's own code runs as this is read
                answer = list(islice(answer, len(views) + 1))
        except Exception as error:
            self._raised("allocate", error)
            return self.allocate(batch, views)
        try:
            counts = list(map(operator.index, islice(answer, len(views) + 1)))
        except Exception:
            counts = []
        if isinstance(answer, dict | set):  # whose keys could pass for counts
            counts = []
        if len(counts) == len(views) and min(counts) >= 0 and max(counts) <= batch.total:
            return counts
        self.dismiss(
            f"returned {answer!r:.80} from allocate; it must return {len(views)} whole numbers, "
            f"in a list, one a path, each from 0 to {batch.total}"
        )
        return self.allocate(batch, views)

    def observe(self, chunk: ChunkTime) -> None:
        try:
            self._policy.observe(chunk)
        except Exception as error:
            self._raised("observe", error)

    def delivered(self, batch: int, size: int, arrived: float, now: float) -> None:
        try:
            self._policy.on_delivery(Delivery(batch, size, arrived, now))
        except Exception as error:
            self._raised("on_delivery", error)

    def dismiss(self, fault: str, cause: Exception | None = None) -> None:
        error = PolicyError(f"the policy {type(self._policy).__name__} {fault}")
        error.__cause__ = cause
        if self.error:
            raise error  # the stand-in failed too
        self.error, self._policy = error, Auto()
        log.error("%s; carrying on with auto", error)

    def _raised(self, method: str, error: Exception) -> None:
        place = traceback.extract_tb(error.__traceback__)[-1]
        self.dismiss(
            f"raised {type(error).__name__} in {method} "
            f"({place.filename}, line {place.lineno}): {error}",
            error,
        )
