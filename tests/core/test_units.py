import pytest

from anabranch import ConfigError, units
from anabranch.address import Address


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_duration, "20ms", 0.02),
        (units.parse_duration, " 1.5 S ", 1.5),
        (units.parse_duration, "5min", 300),
        (units.parse_duration, "0", 0),
        (units.parse_size, "2GB", 2_000_000_000),
        (units.parse_size, "16MiB", 16_777_216),
        (units.parse_rate, "5Mbit/s", 625_000),
        (units.parse_rate, "800kbps", 100_000),
        (units.parse_rate, "8Mb/s", 1_000_000),
        (units.parse_rate, "8MB/s", 8_000_000),
    ],
)
def test_quantities_become_seconds_and_bytes(parse, text, value):
    assert parse(text) == pytest.approx(value)


@pytest.mark.parametrize("text", ["20", "-1s", "1,5s", "5m", "1e999s", "nan s", "", "5Mbit/s"])
def test_a_bad_quantity_gets_an_example(text):
    with pytest.raises(ConfigError, match="like 20ms"):
        units.parse_duration(text)


def test_quantities_are_shown_to_three_figures():
    assert units.format_rate(625_000) == "5 Mbit/s"
    assert units.format_size(999_999) == "1 MB"
    assert units.format_duration(0.04321) == "43.2 ms"
    assert units.format_duration(600) == "10 min"


@pytest.mark.parametrize(
    "text", ["example.org:1", "192.0.2.7:7443", "[2001:db8::7]:65535", "[fe80::7%wwan0.1]:1"]
)
def test_an_address_is_shown_as_it_was_written(text):
    assert str(Address.parse(text)) == text


@pytest.mark.parametrize("text", ["host", "host:65536", "::1:80", "a b:1", "a..b:1", "a" * 900])
def test_a_bad_address_gets_an_example(text):
    with pytest.raises(ConfigError, match="HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize("host", ["beef", "192.0.2.7", "1::2::3", ":", "fe80::7%" + "x" * 64])
def test_only_an_ipv6_address_goes_in_brackets(host):
    with pytest.raises(ConfigError, match="HOST:PORT"):
        Address.parse(f"[{host}]:7443")
