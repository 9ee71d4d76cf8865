"""Tickets that receivers share through a real store."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from anabranch.cli.main import run
from anabranch.frames import Refusal
from anabranch.receiver import make_ticket, server
from anabranch.receiver.access.devices import Devices
from anabranch.receiver.access.identity import Identity
from anabranch.receiver.access.vault import BucketVault
from tests.receiver.peer import bench
from tests.support.store import Gateway


async def test_a_ticket_made_or_revoked_once_counts_at_every_receiver(tmp_path, store, monkeypatch):
    monkeypatch.setattr(server, "TICK", 0.05)
    async with (
        bench(tmp_path / "1", tickets=store.url) as one,
        bench(tmp_path / "2", tickets=store.url) as two,
    ):
        ticket = make_ticket("localhost", name="van", tickets=store.url)
        assert ticket.pin == one.ticket.pin == two.ticket.pin
        peers = [await running.connect(token=ticket.token) for running in (one, two)]
        assert [peer.welcome.device for peer in peers] == ["van", "van"]
        assert run(["ticket", "--tickets", store.url, "--revoke", "van"]) == 0
        assert [(await peer.refusal()).final for peer in peers] == [True, True]
    assert not [*tmp_path.glob("*/state/*")]


def test_changes_at_the_same_time_are_all_kept(store):
    vaults = [BucketVault(store.url) for _ in range(6)]

    def enrol(vault):
        return Identity.load(vault).pin, Devices(vault).add(None, b"%d" % id(vault), None).name

    with ThreadPoolExecutor(6) as pool:
        pins, names = zip(*pool.map(enrol, vaults), strict=True)
    assert len({*pins}) == 1
    assert sorted(names) == sorted(Devices(vaults[0]).by_name)
    assert len({*names}) == 6


async def test_an_outage_shuts_no_known_device_out_and_no_new_one_for_good(tmp_path, store, aws):
    async with trio.open_nursery() as nursery:
        await nursery.start((gateway := Gateway(store)).serve)
        aws(gateway.endpoint)
        async with bench(tmp_path, tickets=store.url) as running:
            gateway.trouble = lambda head: "down"
            aws(store.endpoint)
            new = make_ticket("localhost", name="van", tickets=store.url)
            assert (await running.connect()).welcome
            [refusal] = (await running.connect(token=new.token)).all(Refusal)
            assert not refusal.final
            gateway.trouble = lambda head: None
            assert (await running.connect(token=new.token)).welcome
        nursery.cancel_scope.cancel()


def test_one_receivers_tickets_move_to_the_store_and_replace_none(tmp_path, store, capsys):
    def copy(folder):
        return run(["ticket", "--state", str(tmp_path / folder), "--copy-to", store.url])

    ticket = make_ticket("localhost", name="van", state=tmp_path / "ours")
    make_ticket("localhost", state=tmp_path / "other")
    assert [copy("empty"), copy("ours"), copy("ours"), copy("other")] == [2, 0, 0, 2]
    assert "exists and differs" in capsys.readouterr().err
    assert Identity.load(vault := BucketVault(store.url)).pin == ticket.pin
    assert Devices(vault).authenticate(ticket.token).name == "van"


@pytest.mark.parametrize("command", [["ticket", "--list"], ["receive", "--out", "-"]])
def test_a_bucket_as_the_state_folder_is_explained(aws, capsys, command):
    assert run([*command, "--state", "s3://bucket/state"]) == 2
    assert "--tickets" in capsys.readouterr().err


def test_a_missing_bucket_is_not_taken_for_an_empty_list(store, capsys):
    assert run(["ticket", "--tickets", "s3://absent", "--list"]) == 2
    assert "no such bucket" in capsys.readouterr().err


async def test_a_shared_list_that_is_missing_for_a_while_revokes_nobody(virtual, tmp_path):
    async with bench(tmp_path, tickets=tmp_path / "share") as running:
        peer = await running.connect()
        (tmp_path / "share").rename(tmp_path / "unmounted")
        await trio.sleep(5)
        assert (await peer.send_file("f", b"abc")).state == "done"
        assert not (await (await running.connect(token=b"x" * 16)).refusal()).final
