"""The S3 sink: uploads land at `s3://BUCKET/PREFIX/DEVICE/NAME`."""

import logging
import random
import secrets

import trio

from anabranch.errors import ConfigError
from anabranch.receiver.faults import contained
from anabranch.receiver.sinks.base import Description, Sink, Writer
from anabranch.receiver.sinks.s3.area import HIDDEN, Area
from anabranch.receiver.sinks.s3.bucket import OUTAGE, Bucket, StoreError
from anabranch.receiver.sinks.s3.parts import ObjectWriter
from anabranch.receiver.sinks.s3.segments import SegmentWriter
from anabranch.receiver.sinks.s3.sweep import sweep

# Seconds of a live stream in one segment. Each is a request, which a cloud charges for, and until
# it is stored the agent must keep its bytes.
SEGMENT_TIME = 5.0
START_PATIENCE = 3.0  # seconds of retries at start-up, after which a service manager takes over
SWEEP_INTERVAL = 3600.0  # seconds between looks for abandoned uploads, on average

logger = logging.getLogger(__name__)


class S3Sink(Sink):
    durable = remote = True
    sync_interval = SEGMENT_TIME

    def __init__(self, url: str, keep_partial: float) -> None:
        self._bucket = Bucket(url)
        self.label = self._bucket.url
        self._keep = keep_partial
        self._areas: dict[str, Area] = {}

    async def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._bucket.patience = START_PATIENCE
        try:
            await self._check()
        except StoreError as error:
            if not (self.follows and error.passing):
                raise error.at_start() from None
            logger.warning("%s; meanwhile the folder records", error)
        self._bucket.patience = OUTAGE
        nursery.start_soon(self._keep_sweeping)

    async def open(self, upload: Description) -> Writer:
        if not (area := self._areas.get(upload.device)):
            area = self._areas[upload.device] = Area(self._bucket, upload.device, self._nursery)
        writer = (
            SegmentWriter(area, upload)
            if upload.live
            else ObjectWriter(area, upload, self._nursery)
        )
        await writer.survey()
        area.open_keys[upload.key] += 1
        return writer

    async def _check(self) -> None:
        """Use each right that an upload needs, so that a missing one is named now."""
        bucket = self._bucket
        key = f"{bucket.prefix}{HIDDEN}.check/{secrets.token_hex(16)}.check"
        await bucket.call("list_objects_v2", Prefix=key)
        await bucket.call("list_multipart_uploads", Prefix=key)
        await bucket.create(key, b"")
        overwrites = await bucket.create(key, b"")
        await bucket.get(key)
        await bucket.delete([key])
        if overwrites:
            raise ConfigError(
                f"{bucket.url}: this store ignores If-None-Match, so uploads could overwrite "
                "objects: upgrade it, or use a folder"
            )

    async def _keep_sweeping(self) -> None:
        while True:
            with contained("removing abandoned uploads"):
                await sweep(self._bucket, self._keep, self._is_open)
            interval = max(1.0, min(SWEEP_INTERVAL, self._keep / 2))
            await trio.sleep(interval * random.uniform(0.5, 1.5))

    def _is_open(self, device: str, key: str) -> bool:
        return device in self._areas and key in self._areas[device].open_keys
