"""Relays on a neighbour's link, found by real mDNS."""

import signal
import sys
from subprocess import PIPE

import pytest

from tests.support.field import IPV4, PORT
from tests.support.namespaces import ANABRANCH

pytest.importorskip("zeroconf", reason="needs the discover extra")

PRINT_THE_ROSTER = """
import sys, trio
from anabranch.agent.paths import find_routes
from anabranch.ticket import Ticket

class Roster:
    def add(self, route): print("add", route.name, flush=True)
    def remove(self, name): print("remove", name, flush=True)
    def expect_more(self): pass

trio.run(find_routes(Ticket.parse(sys.argv[1]), [], discover=True), Roster())
"""


def start_relay(phone, *options):
    command = "relay", "--allow", f"{IPV4}:{PORT}", "--interface", "wan", "--json", *options
    relay = phone.start(*ANABRANCH, *command, stdout=PIPE)
    assert phone.gateway in relay.stdout.readline().decode()
    return relay


def test_relays_are_taken_up_and_dropped_during_an_upload(field):
    # The phones forward nothing, so each is of use only while its relay runs.
    first, second = field.modem().plug_in(route=False), field.modem()
    first.drop()
    second.drop()
    relay = start_relay(first)
    paths = [f"socks5://{phone.gateway}:1080" for phone in (first, second)]
    upload = field.send("--discover")
    command = sys.executable, "-c", PRINT_THE_ROSTER, field.ticket
    roster = field.vehicle.start(*command, stdout=PIPE, text=True).stdout
    upload.deliver()
    assert roster.readline() == f"add {paths[0]}\n"
    relay.send_signal(signal.SIGTERM)
    assert relay.wait() == 0
    assert roster.readline() == f"remove {paths[0]}\n"
    start_relay(second.plug_in(route=False))
    upload.deliver()
    assert [*upload.finish()] == paths
