"""How much a path may have in flight, and in what size of frame."""

import math

from anabranch.limits import PACKET_SIZE

GAIN = 1.2  # over rate × time, so that a path is not starved while its rate rises
# Seconds of queue that a path may hold: its round trip, within these bounds. A shorter queue runs
# dry between acks; a longer one ties up packets that could have gone another way.
QUEUE = (0.001, 0.04)
BACKLOG_SHARE = 0.5  # of the waiting work that may be queued even so: it is not needed sooner
LEAST_WINDOW = 4 * PACKET_SIZE  # bytes; with fewer in flight, TCP mends a loss only on a timeout
# Bytes that a new TCP connection sends before its first ack (RFC 6928). More would wait in the
# kernel, tied to a path whose rate is still a guess.
FIRST_WINDOW = 10 * PACKET_SIZE
FRAME_TIME = 0.012  # seconds of the path's rate in a frame, as none is acknowledged until whole
MAX_FRAME_DATA = 512 * 1024  # bytes; larger frames save nothing more
MAX_BURST = 1024 * 1024  # bytes written to a path in one step
LIMIT_BURST = 0.05  # seconds' worth of a rate limit that may go out at once
FRAME_COST = 45  # bytes of a frame's header and its TLS record, which a rate limit counts
SEGMENT_COST = 52  # bytes of TCP and IP headers on each packet, likewise


class Window:
    def __init__(self, rate_limit: float | None) -> None:
        self.limit = rate_limit or math.inf  # bytes a second
        self.credit = math.inf  # bytes that the path's cap still allows
        self.packet = 0  # bytes of the largest packet: by so much can a write overrun its room
        self.paced_until = -math.inf  # when the rate limit lets it write again
        self.on_trial = False  # it has yet to carry data, and there are other paths to take it
        self.size: float = LEAST_WINDOW
        self.frame = PACKET_SIZE

    def room(self, rate: float, rtt: float, in_flight: int, backlog: float, now: float) -> int:
        """Bytes that may be written now, with `backlog` seconds of work waiting for all paths."""
        queue = min(max(rtt, backlog * BACKLOG_SHARE, QUEUE[0]), QUEUE[1])
        self.size = max(GAIN * rate * (rtt + queue), LEAST_WINDOW)
        if self.on_trial:
            self.size = min(self.size, FIRST_WINDOW)
        if in_flight >= self.size or now < self.paced_until:
            return 0
        frame = min(rate * min(FRAME_TIME, queue / 2), MAX_FRAME_DATA)
        self.frame = (int(frame) // PACKET_SIZE or 1) * PACKET_SIZE
        # Whole frames only, or every short frame's ack would make room for another short frame.
        room = math.ceil((self.size - in_flight) / self.frame) * self.frame
        burst = self.limit * LIMIT_BURST + PACKET_SIZE
        return max(int(min(room, burst, MAX_BURST, self.credit - self.packet)), 0)

    def spend(self, size: int, now: float) -> None:
        self.credit -= size
        if self.limit < math.inf:
            wire = size + FRAME_COST + SEGMENT_COST * math.ceil(size / PACKET_SIZE)
            self.paced_until = max(self.paced_until, now - LIMIT_BURST) + wire / self.limit
