"""`min-rtt`: fill the path with the least round trip, then the next."""

from collections.abc import Sequence

from anabranch.agent.policy import Batch, PathView, Policy


class MinRtt(Policy):
    """The classic multipath TCP scheduler. What fits in no window waits for the first to open."""

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        counts, left = [0] * len(paths), batch.packets
        for i, path in sorted(enumerate(paths), key=lambda each: (each[1].rtt, -each[1].rate)):
            fits = -(-max(path.room, 0) // batch.packet_size)
            # An idle path always takes a packet, or nothing would come back to offer the rest.
            counts[i] = min(left, fits if path.backlog else max(fits, 1))
            left -= counts[i]
        return counts
