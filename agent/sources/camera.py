"""The live sources `srt://`, `rtmp://` and `rtsp://`. ffmpeg turns each into MPEG-TS."""

import functools
import hmac
import logging
import math
import re
import secrets

import trio

from anabranch.agent.sources.backlog import Backlog
from anabranch.agent.sources.mpegts import Aligner
from anabranch.agent.sources.reading import BLOCK
from anabranch.agent.sources.splice import Splicer
from anabranch.ffmpeg.child import EXIT_TIME, RAW_INPUT, RAW_OUTPUT, REMUX, Child, open_child
from anabranch.ffmpeg.endpoint import Endpoint, micros, parse_endpoint
from anabranch.ffmpeg.supervisor import AttemptError, prepare, supervise

SILENCE = 5.0  # seconds after which a camera is taken to have lost power: as long as SRT waits
DIAL_TIME = 20.0  # seconds for a dialled camera's first frame, which may have to be a key frame
PROBE_TIME = 1.0  # seconds of stream in which ffmpeg looks for a track that has not yet appeared
LINGER = 0.002  # seconds between reads, so that a frame is one batch and not one for each packet

_TO_MPEGTS = (
    *("-map", "0:v?", "-map", "0:a?", *REMUX),
    # Each frame states its length, so that a player need not wait for the next to see it end.
    *("-omit_video_pes_length", "0", "-pes_payload_size", "0", "-muxdelay", "0.1", "-f", "mpegts"),
)
_FULL = "the queue is full and a camera cannot wait; use --spool, a larger one, or --deadline"
_UNCARRIED = re.compile(r"Stream \d+, codec (\w+), is muxed as a private data stream")
_LATE = re.compile(r"New (audio|video) stream ")

logger = logging.getLogger(__name__)


class CameraSource:
    """Takes one camera at a time. What each connection sends is appended to the same stream."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._splicer = Splicer()
        self._announce = True  # that it waits for a camera: not after each one that is refused

    async def run(self, backlog: Backlog) -> None:
        await supervise(self._endpoint, functools.partial(self._serve, backlog))

    async def _serve(self, backlog: Backlog) -> None:
        endpoint, key = self._endpoint, _KeyCheck(self._endpoint.key)
        async with open_child(endpoint, _arguments(endpoint, key.decoy)) as child:
            child.on_message = functools.partial(self._hear, key)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._say_ready, child)
                nursery.start_soon(key.refuse_if_wrong)
                carried = await self._pour(child, key, backlog)
                nursery.cancel_scope.cancel()
            with trio.move_on_after(EXIT_TIME):
                await child.wait_ended()
            if carried:
                why = f" ({child.complaint})" if child.failed else ""
                logger.info("%s: the camera has gone%s", endpoint, why)
                self._announce = True
                return
            what = "a connection failed" if endpoint.listens else "cannot read the camera"
            raise AttemptError(f"{what} ({child.complaint}); {_advice(endpoint)}")

    async def _say_ready(self, child: Child) -> None:
        if self._announce:
            if self._endpoint.listens:
                await child.wait_listening()
            how = "waiting for a camera" if self._endpoint.listens else "dialling the camera"
            logger.info("reading %s: %s", self._endpoint, how)
            self._announce = False

    async def _pour(self, child: Child, key: "_KeyCheck", backlog: Backlog) -> bool:
        """Move one connection's stream into the backlog, and say whether there was any."""
        aligner, carried = Aligner(), False  # an unfinished last packet is left in the aligner
        patience = math.inf if self._endpoint.listens else DIAL_TIME
        # An RTMP sender knows when it is held back. The others would lose video unseen.
        waits = self._endpoint.scheme == "rtmp"
        self._splicer.reconnect()
        while True:
            if waits:
                await backlog.wait_for_room()
            with trio.move_on_after(patience) as silence:
                data = bytes(await child.output.receive_some(BLOCK))
            if silence.cancelled_caught:
                self._announce = carried
                raise AttemptError(f"the camera has sent nothing for {patience:.0f} s; hanging up")
            if not data:
                return carried
            if not carried:
                await key.right.wait()
                logger.info("%s: a camera is sending", self._endpoint)
                # SRT has keep-alives of its own, so a camera may pause on it.
                carried, patience = True, math.inf if self._endpoint.scheme == "srt" else SILENCE
            now = trio.current_time()
            data = self._splicer.feed(aligner.feed(data), now)
            if data and backlog.full and not waits:
                backlog.drop(len(data), _FULL)
            elif data:
                backlog.add(data, now)
            await trio.sleep_until(now + LINGER)

    def _hear(self, key: "_KeyCheck", message: str) -> None:
        key.hear(message)
        if uncarried := _UNCARRIED.match(message):
            logger.warning(
                "%s: players will not find the %s track, which MPEG-TS has no place for: "
                "set the camera to H.264 or H.265, and AAC",
                self._endpoint,
                self._endpoint.redact(uncarried[1]),
            )
        elif late := _LATE.match(message):
            logger.warning(
                "%s: the camera's %s began late and is left out: reconnect the camera to get it",
                self._endpoint,
                late[1],
            )


async def open_camera(url: str) -> CameraSource:
    """Raises `ConfigError` for a bad URL or a missing ffmpeg, `AnabranchError` for a taken port."""
    return CameraSource(await prepare(parse_endpoint(url, "source")))


class _KeyCheck:
    """Checks an RTMP camera's stream key, which ffmpeg does not do.

    ffmpeg only warns of a key that it did not expect, and names it. So it is told to expect a decoy
    that no camera has, and the key in its warning is compared here. A camera that gives no key is
    refused too, and the real key is never among ffmpeg's arguments.
    """

    def __init__(self, key: str) -> None:
        self.decoy = secrets.token_hex(8)
        self.right = trio.Event()
        self._wrong = trio.Event()
        self._key = key.encode()
        if not key:
            self.right.set()

    def hear(self, message: str) -> None:
        if self.right.is_set() or self._wrong.is_set():
            return
        if given := re.fullmatch(f"Unexpected stream (.*), expecting {self.decoy}", message):
            # Some cameras send the last part of the application's name along with the key.
            same = hmac.compare_digest(given[1].rpartition("/")[2].encode(), self._key)
            (self.right if same else self._wrong).set()
        elif message.startswith("Input #0"):
            self._wrong.set()

    async def refuse_if_wrong(self) -> None:
        await self._wrong.wait()
        raise AttemptError("refused a camera with the wrong stream key; give it the SOURCE's")


def _arguments(endpoint: Endpoint, decoy: str) -> tuple[str, ...]:
    if endpoint.scheme == "srt":  # it carries MPEG-TS already
        return *RAW_INPUT, *endpoint.options, "-i", endpoint.url, *RAW_OUTPUT, "pipe:1"
    reading: tuple[str, ...]
    if endpoint.scheme == "rtmp":
        # The time limit frees the port from a connection that never begins its handshake.
        reading = "-f", "flv", "-rw_timeout", micros(SILENCE), "-i", f"{endpoint.url}/live/{decoy}"
    else:
        # The camera's description of its stream must not make ffmpeg open anything else.
        allowed = "-protocol_whitelist", "rtp,udp,tcp,tls"
        reading = "-f", "rtsp", "-rtsp_flags", "prefer_tcp", *allowed, "-i", endpoint.url
        # ffmpeg loses the time of RTSP's first frame, and with B-frames it then refuses the stream.
        reading += "-bsf:v", r"setts=dts=DTS:pts=if(lt(PTS\,-1e18)\,DTS\,PTS)"
    probing = "-analyzeduration", micros(PROBE_TIME), "-fpsprobesize", "0"
    return *probing, *endpoint.options, *reading, *_TO_MPEGTS, "pipe:1"


def _advice(endpoint: Endpoint) -> str:
    if endpoint.listens:
        return "still listening"
    secret = "passphrase" if endpoint.scheme == "srt" else "path and password"
    return f"trying again, so check its address, {secret}"
