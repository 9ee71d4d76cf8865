"""The faults in which the kernel decides the outcome, with an unprivileged agent."""

from pathlib import Path

import pytest

from tests.support.field import IPV4, IPV6, NAME
from tests.support.namespaces import NOBODY


def test_the_first_path_is_dead_from_the_start_and_dns_with_it(field):
    first, _ = field.modem().plug_in(), field.modem().plug_in()
    first.drop()
    field.serve_names()
    field.ticket = field.make_ticket(NAME)
    upload = field.send()
    upload.deliver()
    status = Path(f"/proc/{upload.process.pid}/status").read_text()
    assert f"Uid:\t{NOBODY}\t" in status
    assert "CapEff:\t0000000000000000" in status
    assert [*upload.finish()] == ["iface:wwan0", "iface:wwan1"]


def test_the_first_path_dies_along_with_dns_and_a_later_one_still_joins(field):
    first, later = field.modem().plug_in(), field.modem()
    later.drop("udp dport 53")
    field.serve_names()
    field.ticket = field.make_ticket(NAME)
    upload = field.send()
    upload.deliver()
    first.drop()
    later.plug_in()
    upload.deliver()
    upload.finish()


@pytest.mark.parametrize("paths", [[], ["--path", "iface:wwan0"]], ids=["found", "named"])
def test_a_lone_path_rejoins_after_its_nat_its_address_and_its_interface_change(field, paths):
    modem = field.modem().plug_in()
    upload = field.send(*paths)
    upload.deliver()
    modem.forget_connections()
    upload.deliver()
    modem.lease(101)
    upload.deliver()
    modem.unplug()
    modem.plug_in()
    upload.deliver()
    assert [*upload.finish()] == ["iface:wwan0"]


def test_modems_with_one_address_are_each_used_and_dead_ends_are_not(field):
    modems = [field.modem(subnet=8).plug_in() for _ in range(4)]
    for modem in modems:
        modem.limit("8mbit")
    field.vehicle.sh("""ip link add docker0 type veth peer name container
        ip address add 172.17.0.1/16 dev docker0
        ip link set docker0 up; ip link set container up""")
    upload = field.send("--exclude", "*3")
    upload.deliver_over(*modems[:3])
    assert [*upload.finish()] == ["iface:wwan0", "iface:wwan1", "iface:wwan2"]


def test_a_modem_that_is_unplugged_at_the_start_joins_later(field):
    first, late = field.modem().plug_in(), field.modem()
    first.limit("8mbit")
    upload = field.send("--path", "iface:wwan1", "--path", "iface:wwan0")
    upload.deliver()
    upload.deliver_over(late.plug_in())
    upload.finish()


def test_an_ipv4_only_and_an_ipv6_only_path_carry_one_upload(field):
    modems = [field.modem(version=version).plug_in() for version in (4, 6)]
    for modem in modems:
        modem.limit("8mbit")
    assert field.doctor("--path", "iface:wwan1")["iface:wwan1"]["cause"] == "ip-version"
    field.ticket = field.make_ticket(IPV4, IPV6)
    upload = field.send()
    upload.deliver_over(*modems)
    upload.finish()


def test_with_no_policy_routing_a_source_address_and_a_routeless_link_both_work(field):
    field.modem().plug_in().drop()
    second, routeless = field.modem().plug_in(), field.modem().plug_in(route=False)
    upload = field.send("--path", f"from:{second.address}")
    upload.deliver()
    upload.finish()
    # With proxy ARP, it takes any packet, as a point-to-point modem does.
    routeless.sh("sysctl -qw net.ipv4.conf.lan.proxy_arp=1 net.ipv4.neigh.lan.proxy_delay=0")
    second.drop()
    upload = field.send()
    upload.deliver()
    assert "iface:wwan2" in upload.finish()


def test_doctor_names_each_fault_of_the_host_and_its_commands_mend_them(field):
    _, _, routeless, _, _, dead = [field.modem().plug_in(route=n != 2) for n in range(6)]
    dead.drop()
    field.vehicle.sh("""sysctl -qw net.ipv4.conf.wwan1.rp_filter=1
        ip link set wwan3 down; ip address flush dev wwan4""")
    found = field.doctor("--timeout", "3s")
    causes = ["", "rp-filter", "no-route", "link-down", "no-address", "no-answer"]
    assert [finding["cause"] for finding in found.values()] == causes
    for name in ("iface:wwan1", "iface:wwan2"):
        command = found[name]["cure"].rpartition("sudo ")[2]
        field.vehicle.sh(command.replace("GATEWAY", routeless.gateway))
    mended = field.doctor("--exclude", "wwan[3-5]", "--timeout", "60s")
    assert [finding["state"] for finding in mended.values()] == ["ok"] * 3


def test_doctor_counts_a_modem_with_no_carrier_as_failed_and_one_switched_off_as_unused(field):
    _, lost, _ = [field.modem().plug_in() for _ in range(3)]
    lost.lose_carrier()
    field.vehicle.sh("ip link set wwan2 down")
    assert [each["state"] for each in field.doctor().values()] == ["ok", "failed", "unused"]


def test_doctor_tells_a_name_that_does_not_resolve(field):
    field.modem().plug_in()
    field.serve_names()
    field.ticket = field.make_ticket("typo.example")
    assert field.doctor()["iface:wwan0"]["cause"] == "dns"


def test_a_small_mtu_with_no_icmp_holds_up_nothing_and_doctor_finds_a_size_that_works(field):
    field.modem().plug_in().drop("meta length > 1300")
    field.modem().plug_in()
    doctor = field.doctor("--path", "iface:wwan0")["iface:wwan0"]
    assert doctor["cause"] == "mtu"
    option = doctor["cure"].split()[1]
    for paths in ([], ["--path", f"iface:wwan0{option}"]):
        upload = field.send(*paths)
        upload.deliver(1_000_000)
        upload.finish()


def test_a_metered_sim_is_counted_as_the_interface_counts_it(field):
    modem = field.modem().plug_in()
    modem.drop("iifname lan numgen inc mod 20 == 19")  # so that retransmissions count too
    field.vehicle.sh("sysctl -qw net.ipv6.conf.wwan0.disable_ipv6=1")
    modem.sh("sysctl -qw net.ipv6.conf.lan.disable_ipv6=1")
    before = field.vehicle.counters("wwan0")
    upload = field.send()
    upload.deliver(1_000_000)
    modem.forget_connections()  # and a connection that has been closed
    upload.deliver(1_000_000)
    path = upload.finish()["iface:wwan0"]
    sent, received = (b - a for a, b in zip(before, field.vehicle.counters("wwan0"), strict=True))
    assert path["bytes"] == pytest.approx(sent, rel=0.02)
    assert path["bytes"] + path["received_bytes"] == pytest.approx(sent + received, rel=0.02)


def test_a_cap_survives_kill_9_and_a_restart(field):
    sim, backup = field.modem().plug_in(), field.modem().plug_in()
    paths = "--path", "iface:wwan0,cap=1MB/month"
    upload = field.send(*paths)
    upload.deliver(600_000)
    upload.process.kill()
    upload.process.wait()
    field.restart_receiver()
    upload = field.send(*paths, "--path", "iface:wwan1,tier=backup")
    upload.deliver_until(lambda: backup.sent() > 1_000_000, "the backup takes over")
    upload.finish()
    assert 600_000 < sum(field.vehicle.counters(sim.name)) <= 1_000_000
