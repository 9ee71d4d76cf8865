"""Finds the batches that can no longer arrive before their deadline."""

import math
from collections.abc import Iterable, Sequence

from anabranch.agent.engine.ledger import Entry
from anabranch.agent.engine.path import Path

SLACK = 0.03  # seconds kept in hand for a prediction's error, as a batch that is just late is waste


def hopeless(entries: Iterable[Entry], paths: Sequence[Path], now: float) -> list[Entry]:
    """Those of `entries`, oldest first, that have expired or are not worth beginning."""
    rate = sum(path.rate for path in paths) or math.inf
    # The receiver hears of a gap only after the batch before it is acknowledged: one round trip.
    finish = SLACK + min(
        (path.arrival(path.queued) + path.meter.rtt for path in paths), default=now
    )
    doomed = []
    for entry in entries:
        # Predictions are poor just after a stall, so they never condemn a batch that is young.
        if now < (entry.born + entry.expires) / 2:
            break
        if entry.settled:
            continue
        work = (entry.needed - entry.placed) * entry.packet_size / rate
        if entry.expires < now or (not entry.placed and entry.expires < finish + work):
            doomed.append(entry)
        else:
            finish += work
    return doomed
