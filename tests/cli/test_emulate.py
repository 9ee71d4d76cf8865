import json
import signal
import socket
import subprocess
import sys

import pytest

from anabranch.address import Address
from anabranch.cli.main import run


def test_it_prints_its_paths_relays_over_them_and_stops_at_ctrl_c():
    with socket.create_server(("127.0.0.1", 0)) as server:
        to = f"127.0.0.1:{server.getsockname()[1]}"
        command = [sys.executable, "-m", "anabranch.cli", "emulate", "steady", "--to", to, "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                paths = json.loads(process.stdout.readline())["paths"]
                for path in paths:
                    with socket.create_connection(Address.parse(path[len("via:") :])) as client:
                        client.sendall(b"!")
                        with server.accept()[0] as accepted:
                            assert accepted.recv(1) == b"!"
            finally:
                process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.stderr.read()
    assert (len(paths), process.returncode) == (3, 130)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demo", "give --to"),
        ("demo --to nowhere", "not an address"),
        ("demo --to 127.0.0.1:9 --packet-level", "leave out --to"),
        ("demo --to 127.0.0.1:9 --listen 127.0.0.1:65535", "past 65535"),
        ("demo --to 127.0.0.1:9 --listen 127.0.0.1:8", "relay to itself"),
        ("absent.toml --to 127.0.0.1:9", "neither a file nor a shipped config"),
    ],
)
def test_bad_usage_exits_with_2_and_says_why(capsys, arguments, message):
    assert run(["emulate", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
