"""What is refused before any request, and so needs no store."""

import dataclasses
from unittest.mock import AsyncMock, Mock

import pytest
import trio

from anabranch import ConfigError, UploadError
from anabranch.receiver.sinks.s3.area import Area
from anabranch.receiver.sinks.s3.bucket import Bucket
from anabranch.receiver.sinks.s3.segments import SegmentWriter
from tests.receiver.sinks.conformance import described


@pytest.mark.parametrize(
    "url", ["s3://id:hush@b/in", "s3://id:a/hush+@b/in", "s3:id:hush@b", "s3://b/in?secret=hush"]
)
def test_a_key_in_the_url_is_not_repeated(url):
    with pytest.raises(ConfigError, match="AWS_SECRET_ACCESS_KEY") as caught:
        Bucket(url)
    assert "hush" not in str(caught.value)


async def test_what_waits_behind_a_gap_counts_against_the_quota(monkeypatch, nursery):
    monkeypatch.setattr(Area, "_count", AsyncMock(return_value=0))
    bucket = Mock(prefix="", put=AsyncMock())
    upload = dataclasses.replace(described("a.ts", "stream"), quota=lambda: 10_000)
    with pytest.raises(UploadError, match="quota"):
        await SegmentWriter(Area(bucket, "cam", nursery), upload).shelf.put("0", bytes(10_001))
    bucket.put.assert_not_called()


async def test_a_long_listing_holds_up_no_stream_and_is_not_repeated_at_once(
    autojump_clock, nursery
):
    listings = []

    async def objects(prefix):
        if not prefix.startswith("."):
            listings.append(trio.current_time())
            await trio.sleep(60)
            yield {"Size": 50_000}

    area = Area(Mock(prefix="", objects=objects), "cam", nursery)
    await area.spend(5000, 100_000)
    await trio.sleep(301)
    with trio.fail_after(1):
        await area.spend(5000, 100_000)
    await trio.sleep(61)
    for _ in range(3):
        with pytest.raises(UploadError, match="50 kB is used"):
            await area.spend(60_000, 100_000)
    assert len(listings) == 2
