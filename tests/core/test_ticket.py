import pytest

from anabranch import ConfigError
from anabranch.address import Address
from anabranch.ticket import Ticket, find_ticket

TICKET = Ticket((Address("example.org", 7443), Address("::1", 1)), bytes(range(32)), b"s3cret" * 4)
VERSION_1 = (
    "anabranch1_qoqwdevqmv4gc3lqnrss433sm45donbugotvwor2gfotumnbodccaaabaibqibiga4eascqlbq"
    "gq4dyqcejbgfavcylrqgi2dmob2hq7uf2migdtgnrxezluomzwg4tforztgy3smv2hgm3dojsxiaty5yna"
)


def test_a_version_1_ticket_still_opens():
    assert Ticket.parse(VERSION_1) == TICKET
    assert Ticket.parse(TICKET.encode()) == TICKET


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_ticket_file_is_read_however_it_was_saved(tmp_path, encoding):
    text = f'# the van\r\n\r\n"{VERSION_1[:70].upper()}\r\n{VERSION_1[70:]}"\r\n'
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert find_ticket(f"@{tmp_path / 't'}") == TICKET


def test_a_mistyped_or_shortened_ticket_is_noticed():
    for at in range(len("anabranch1_"), len(VERSION_1) - 1):
        other = "a" if VERSION_1[at] != "a" else "b"
        for damaged in (VERSION_1[:at], VERSION_1[:at] + other + VERSION_1[at + 1 :]):
            with pytest.raises(ConfigError, match="damaged"):
                Ticket.parse(damaged)


def test_a_newer_ticket_asks_for_an_upgrade():
    with pytest.raises(ConfigError, match="upgrade"):
        Ticket.parse(VERSION_1.replace("anabranch1", "anabranch2"))


def test_the_environment_supplies_a_missing_ticket(monkeypatch):
    monkeypatch.setenv("ANABRANCH_TICKET", VERSION_1)
    assert find_ticket(None) == TICKET
    monkeypatch.delenv("ANABRANCH_TICKET")
    with pytest.raises(ConfigError, match="--to"):
        find_ticket(None)


def test_a_file_named_without_the_at_sign_gets_that_advice(tmp_path):
    (file := tmp_path / "van.ticket").write_text(VERSION_1)
    with pytest.raises(ConfigError, match=r"write @.*van\.ticket"):
        find_ticket(str(file))


def test_printing_a_ticket_does_not_show_its_token():
    assert "s3cret" not in f"{TICKET} {TICKET!r}"
