"""What a user sees of each mistake: one message, the right exit status, and nothing delivered."""

import os
import shutil
import socket
from dataclasses import replace

import pytest

from anabranch.cli.main import run
from benchmarks.rig import ANABRANCH, PATIENCE


def complaint(process, status):
    assert process.wait(PATIENCE) == status, process.messages
    assert "Traceback" not in process.messages
    return process.messages


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pin": bytes(32)}, "does not match the ticket's pin"),
        ({"token": bytes(24)}, "token is unknown or revoked"),
    ],
)
def test_a_wrong_pin_or_token_fails_without_waiting_for_the_timeout(rig, change, message):
    receiver = rig.receive()
    ticket = replace(rig.ticket, **change).encode()
    said = complaint(rig.send(__file__, "--to", ticket, "--connect-timeout", "1h"), 1)
    assert said.count(message) == 1
    assert ticket not in said
    assert receiver.poll() is None
    assert not rig.landed.exists()


def test_a_damaged_ticket_is_bad_usage(rig, capsys):
    assert run(["send", __file__, "--to", rig.ticket.encode()[:-3]]) == 2
    assert "the ticket is damaged or cut short" in capsys.readouterr().err


def test_a_port_in_use_is_named(rig):
    with socket.create_server(rig.address):
        where = "--state", rig.state, "--listen", str(rig.address), "--out", rig.out
        said = complaint(rig.start(*ANABRANCH, "receive", *where), 1)
    assert str(rig.address) in said
    assert "in use" in said


def test_an_unreadable_file_is_named_before_any_dial(rig):
    if (root := os.geteuid() == 0) and not shutil.which("setpriv"):
        pytest.skip("root reads anything, and there is no setpriv to give that up")
    (secret := rig.folder / "secret").touch(mode=0)
    under = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if root else []
    said = complaint(rig.send(secret, under=under), 2)
    assert f"{secret}: permission denied" in said


def test_a_receiver_that_never_answers_is_given_up_with_advice(rig):
    with socket.create_server(rig.address):
        said = complaint(rig.send(__file__, "--connect-timeout", "300ms"), 1)
    assert f"cannot reach the receiver at {rig.address}" in said
    assert "anabranch doctor" in said
