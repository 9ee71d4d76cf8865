"""Cuts a byte stream between MPEG-TS packets, so that a gap never splits one."""

PACKET = 188  # bytes
SYNC = b"\x47"  # the first byte of every packet
PROOF = 5  # packets in a row that show where packets start: chance gives that once in 10^12


class Aligner:
    """Holds back the start of an unfinished packet. Any other kind of stream passes at once."""

    def __init__(self) -> None:
        self._rest = b""
        self._in_step = True  # whether `_rest` begins at what may be a packet's start

    def feed(self, data: bytes) -> bytes:
        """The bytes that can go now."""
        data = self._rest + data
        start = 0 if self._in_step and _synced(data, 0) else _find_start(data)
        self._in_step = start is not None
        cut = len(data) if start is None else len(data) - (len(data) - start) % PACKET
        self._rest = data[cut:]
        return data[:cut]

    def flush(self) -> bytes:
        """What was held back. The next bytes are taken as the start of a new stream."""
        rest, self._rest, self._in_step = self._rest, b"", True
        return rest


def _synced(data: bytes, start: int) -> bool:
    return not data[start::PACKET].strip(SYNC)


def _find_start(data: bytes) -> int | None:
    """Where a packet starts, judging by the end of `data`, which is where it will be cut."""
    last = len(data) - (PROOF - 1) * PACKET
    starts = range(max(0, last - PACKET), last)
    return next((at for at in starts if data[at] == SYNC[0] and _synced(data, at)), None)
