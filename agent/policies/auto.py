"""`auto`: each packet goes where it is predicted to arrive first, and as late as possible."""

from collections.abc import Sequence

from anabranch.agent.policy import Batch, PathView, Policy


class Auto(Policy):
    """Fills the paths to a common finishing time, but only as far as each can write now.

    The rest is held back and planned afresh at the next ack, so a packet is never tied to a path
    before it can leave.
    """

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> Sequence[int]:
        size = batch.packet_size
        order = sorted(range(len(paths)), key=lambda i: paths[i].delay)
        plan = _fill(batch.packets + batch.ahead // size, size, paths, order)
        counts = [0] * len(paths)
        left = batch.packets
        for i in order:
            counts[i] = min(plan[i], -(-paths[i].room // size), left)
            left -= counts[i]
        return counts


def _fill(packets: int, size: int, paths: Sequence[PathView], order: list[int]) -> list[int]:
    """Packets a path, such that the last of them arrives as soon as it can."""
    rate = weighted = finish = 0.0
    for i in order:
        if rate and paths[i].delay >= finish:
            break
        rate += paths[i].rate
        weighted += paths[i].rate * paths[i].delay
        finish = (packets * size + weighted) / rate
    plan = [max(int((finish - path.delay) * path.rate / size), 0) for path in paths]
    for _ in range(packets - sum(plan)):
        plan[min(order, key=lambda i: paths[i].delay + (plan[i] + 1) * size / paths[i].rate)] += 1
    return plan
