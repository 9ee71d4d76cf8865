import json

import trio

from anabranch.cli.main import run
from tests.support.loopback import receiver_ticket


async def test_doctor_prints_a_table_or_json_and_fails_if_a_path_does(tmp_path, capsys):
    async with receiver_ticket(tmp_path) as ticket:
        good = ["doctor", "--to", ticket.encode(), "--timeout", "60s", "--size", "50kB"]
        good += ["--state", str(tmp_path), "--path", "from:127.0.0.1"]
        assert await trio.to_thread.run_sync(run, [*good, "--json"]) == 0
        [found] = json.loads(capsys.readouterr().out)["paths"]
        assert await trio.to_thread.run_sync(run, [*good, "--path", "iface:nosuch0"]) == 1
    assert (found["name"], found["state"]) == ("from:127.0.0.1", "ok")
    shown = capsys.readouterr()
    assert "bit/s" in shown.out
    assert "iface:nosuch0: there is no interface nosuch0\n  To mend: plug it in" in shown.out
    assert "1 of 2 paths failed" in shown.err
