import os

import pytest
import trio

from anabranch.agent.sources.writers import Writers
from anabranch.errors import ConfigError, UploadError
from tests.support.outbox import Office, opening, put, send_once


@pytest.fixture
def card(tmp_path):
    put(tmp_path / "card/a", b"first", modified=1000)
    return tmp_path / "card"


async def test_only_confirmed_files_are_removed(clock, card):
    for name in ("refused", "skipped.tmp", "deep/b"):
        put(card / name)
    with pytest.raises(UploadError, match="1 of 3 files did not arrive"):
        await send_once(card, Office(refuse=["card/refused"]), remove_source=True, skip="*.tmp")
    assert sorted(os.listdir(card)) == ["deep", "refused", "skipped.tmp"]
    assert not os.listdir(card / "deep")


@pytest.mark.parametrize(("durable", "words"), [(False, "keeps nothing"), (None, "too old")])
async def test_a_receiver_that_may_keep_nothing_is_refused_before_any_data(
    clock, card, durable, words
):
    with pytest.raises(UploadError, match=f"--remove-source is refused, .*{words}"):
        await send_once(card, office := Office(durable=durable), remove_source=True)
    assert (card / "a").exists() and not office.payload


async def test_a_change_that_keeps_the_size_and_time_keeps_the_file(clock, card):
    office = Office(delay=1.0)
    office.after_block = lambda: put(card / "a", b"other", modified=1000)
    with pytest.raises(UploadError, match="was not removed: it has changed"):
        await send_once(card, office, remove_source=True)
    assert (office.disk["card/a"], (card / "a").read_bytes()) == (b"first", b"other")


async def test_a_file_that_is_reopened_for_writing_stays(clock, card):
    async def reopen():
        await trio.sleep(1.5)
        with (card / "a").open("ab"):
            await trio.sleep(2)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(reopen)
        with pytest.raises(UploadError, match="opened for writing"):
            await send_once(card, Office(delay=1.0), remove_source=True)
    assert (card / "a").exists()


async def test_a_file_that_an_unseen_program_may_be_writing_needs_a_settle_time(
    clock, card, monkeypatch
):
    monkeypatch.setattr(Writers, "hold", lambda writers, path: None)
    with pytest.raises(UploadError, match=r"was not removed: .* give --settle"):
        await send_once(card, Office(), remove_source=True)
    assert (card / "a").exists()
    await send_once(card, Office(), remove_source=True, settle=10)
    assert not os.listdir(card)


@pytest.mark.parametrize("remembered", [False, True])
async def test_an_unseen_writers_file_settles_by_the_agents_own_clock(
    clock, card, monkeypatch, nursery, remembered
):
    async def record():
        await trio.sleep(3)
        put(card / "a", b"first, and the rest", modified=1003)

    monkeypatch.setattr(Writers, "hold", lambda writers, path: None)
    if remembered:
        await send_once(card, Office(), remember=True)
    nursery.start_soon(record)
    await send_once(card, office := Office(), remove_source=True, settle=10, remember=remembered)
    assert (office.disk, os.listdir(card)) == ({"card/a": b"first, and the rest"}, [])
    assert trio.current_time() >= 13


async def test_a_receivers_unfinished_uploads_are_left_alone(clock, card):
    put(card / ".anabranch/van/partial")
    await send_once(card, office := Office(), remove_source=True)
    assert (card / ".anabranch/van/partial").exists() and [*office.disk] == ["card/a"]


async def test_a_remembered_file_is_removed_without_being_sent_again(clock, card):
    await send_once(card, Office(), remember=True)
    results = await send_once(card, office := Office(), remember=True, remove_source=True)
    assert (office.offered, os.listdir(card), results["card/a"].removed) == ([], [], True)


async def test_a_file_that_only_a_player_got_is_sent_before_it_is_removed(clock, card):
    await send_once(card, Office(durable=False), remember=True)
    await send_once(card, office := Office(), remember=True, remove_source=True)
    assert (office.disk, os.listdir(card)) == ({"card/a": b"first"}, [])


async def test_a_new_file_that_looks_like_a_remembered_one_is_sent_before_it_is_removed(
    clock, card
):
    await send_once(card, Office(), remember=True, remove_source=True)
    put(card / "a", b"other", modified=1000)
    results = await send_once(card, office := Office(), remember=True, remove_source=True)
    assert (office.disk, os.listdir(card)) == ({"card/a": b"other"}, [])
    assert results["card/a"].state == "sent"


async def test_the_receivers_own_copy_is_never_removed(clock, tmp_path):
    put(tmp_path / "out/van/card/a")
    (tmp_path / "out/.anabranch/van").mkdir(parents=True)
    with pytest.raises(UploadError, match="only copy"):
        await send_once(tmp_path / "out/van/card", Office({"card/a": b"x"}), remove_source=True)
    assert (tmp_path / "out/van/card/a").exists()


async def test_the_target_of_a_link_is_never_removed(clock, card, tmp_path):
    (tmp_path / "latest").symlink_to(card / "a")
    with pytest.raises(ConfigError, match="is a link"):
        await send_once(tmp_path / "latest", Office(), remove_source=True)


async def test_a_dry_run_changes_nothing(clock, card, tmp_path):
    async with opening(card, dry_run=True, watch=True, remove_source=True, per_card=True) as feeder:
        assert [(r.name, r.state) for r in feeder.results()] == [("card/NEW-CARD/a", "pending")]
    assert (os.listdir(tmp_path), os.listdir(card)) == (["card"], ["a"])
