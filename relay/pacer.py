"""A rate limit that any number of connections share."""

import trio

SLICE = 0.01  # seconds of the rate in one read, and the credit that a late timer may make up
SMALLEST_READ = 1400  # bytes: one packet
LARGEST_READ = 32 * 1024  # bytes: all that the relay itself holds for one direction


class Pacer:
    def __init__(self, rate: float | None) -> None:
        self._rate = rate
        self._free_at = -float("inf")
        self.read_size = LARGEST_READ
        if rate is not None:
            self.read_size = int(min(max(rate * SLICE, SMALLEST_READ), LARGEST_READ))

    async def admit(self, size: int) -> None:
        """Wait for the turn of `size` bytes. Turns are given in the order of asking."""
        if self._rate is not None:
            turn = max(self._free_at, trio.current_time() - SLICE)
            self._free_at = turn + size / self._rate
            await trio.sleep_until(turn)
