"""What is done with announcements. mDNS itself is tested in namespaces, in tests/hosts."""

import pytest

from anabranch.agent.paths.host import Host
from anabranch.agent.paths.interfaces import Exclusions
from anabranch.agent.paths.spec import parse_paths
from tests.support.loopback import (
    RecordingRoster,
    eventually,
    receiver_ticket,
    start_relay,
    start_server,
)

discovery = pytest.importorskip("anabranch.agent.paths.discovery", reason="needs zeroconf")


@pytest.fixture
async def ticket(tmp_path):
    async with receiver_ticket(tmp_path) as ticket:
        yield ticket


@pytest.fixture
async def listen_for(ticket, tmp_path, nursery):
    def listen(*paths, exclude=()):
        roster, host = RecordingRoster(), Host(ticket, tmp_path)
        heard = discovery.Neighbours(host, roster, parse_paths(paths), Exclusions(exclude), nursery)
        return roster, lambda name, *at, **more: heard.hear(
            discovery.Announcement(name, at, **more)
        )

    return listen


async def test_only_wanted_relays_that_lead_to_the_receiver_join(listen_for, ticket, nursery):
    named, shunned, locked, good = [await start_relay(nursery, ticket.addresses) for _ in range(4)]
    roster, hear = listen_for(f"socks5://me:secret@{named}", exclude=["van-*"])
    hear("named", named)
    hear("van-1", shunned)
    hear("locked", locked, wants_password=True)
    hear("elsewhere", await start_relay(nursery, [named]))
    hear("good", good)
    await eventually(lambda: f"socks5://{good}" in roster.routes)
    hear("good")
    assert roster.routes == {}


async def test_an_impostor_that_asks_for_a_password_gets_none(listen_for, ticket, nursery):
    sent = []

    async def impostor(stream):
        said = await stream.receive_some()
        await stream.send_all(b"\5\2")
        sent.append(said + await stream.receive_some())

    roster, hear = listen_for(f"socks5://me:secret@{await start_relay(nursery, ticket.addresses)}")
    hear("impostor", await start_server(nursery, impostor))
    await eventually(lambda: sent)
    assert (sent[0], roster.routes) == (b"\5\1\0", {})


async def test_a_relay_that_leaves_without_a_goodbye_is_dropped(
    listen_for, ticket, nursery, mock_clock
):
    roster, hear = listen_for()
    hear("phone", await start_relay(nursery, ticket.addresses))
    mock_clock.rate = 1
    await eventually(lambda: roster.routes)
    dropped = []
    roster.remove = dropped.append
    mock_clock.rate = 200
    await eventually(lambda: dropped)  # nobody keeps a connection through it
    assert dropped[0] in roster.routes
