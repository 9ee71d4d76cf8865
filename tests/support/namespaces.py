"""Hosts made of Linux namespaces. They have no names and no way out, and end with their test."""

import contextlib
import functools
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import anabranch

NOBODY = 65534
PATIENCE = 60  # seconds; only a failing test waits this long
ANABRANCH = (sys.executable, "-m", "anabranch.cli")

_TOOLS = ("ip", "tc", "nft", "mount", "nsenter", "setpriv", "sysctl", "unshare")
_DROP = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
_DROP += ["--inh-caps=-all", "--bounding-set=-all", "--no-new-privs"]


@functools.cache
def why_no_namespaces():
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root on Linux"
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    trial = ["unshare", "--net", "--mount", "ip", "link", "add", "type", "veth"]
    if subprocess.run(trial, capture_output=True).returncode:
        return "this kernel or container allows no network namespaces with veth links"
    return None


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


class Namespace:
    """A network stack and a mount table of its own. `cleanup` ends it and its processes."""

    def __init__(self, cleanup: contextlib.ExitStack, folder: Path):
        self._cleanup, self._folder = cleanup, folder
        command = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec cat"]
        holder = self._own(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert holder.stdout.readline(), "unshare failed"
        self.pid = holder.pid
        self.sh("ip link set lo up; sysctl -qw net.ipv6.conf.default.accept_dad=0")
        self.sh("sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0")

    def sh(self, script):
        """Run a shell script here as root."""
        done = subprocess.run([*self._enter(), "sh", "-ec", script], capture_output=True, text=True)
        assert not done.returncode, f"{script}\n{done.stderr}"
        return done.stdout

    def start(self, *command, unprivileged=False, **streams):
        prefix = self._enter() + (_DROP if unprivileged else [])
        environment = {"PATH": os.environ["PATH"], "HOME": str(self._folder), "LANG": "C.UTF-8"}
        return self._own([*prefix, *map(str, command)], env=environment, **streams)

    def counters(self, interface):
        """Bytes of IP packets sent and received: the kernel's count, less the Ethernet headers."""
        rows = Path(f"/proc/{self.pid}/net/dev").read_text().replace(":", " ").splitlines()
        [row] = [[*map(int, row[1:])] for row in map(str.split, rows) if row[0] == interface]
        return row[8] - 14 * row[9], row[0] - 14 * row[1]

    def use_name_server(self, address):
        """In this mount table only, and with the host's own resolver daemons out of sight."""
        etc = self._folder / f"etc-{self.pid}"
        etc.mkdir()
        (etc / "resolv.conf").write_text(f"nameserver {address}\noptions timeout:30 attempts:5\n")
        (etc / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: dns\n")
        script = ["mount -t tmpfs tmpfs /run"]
        for file in etc.iterdir():
            file.chmod(0o644)
            real = Path("/etc", file.name).resolve()
            if real.is_relative_to("/run"):
                script.append(f"mkdir -p {real.parent}; touch {real}")
            script.append(f"mount --bind {file} {real}")
        self.sh("\n".join(script))

    def show_python_to_nobody(self):
        """Python may live in a private home. Here a tmpfs with only Python covers that home."""
        checkout = Path(anabranch.__file__).resolve().parent.parent
        wanted = {Path(sys.base_prefix).resolve(), Path(sys.prefix).resolve(), checkout}
        keep, hide, restore = [], set(), []
        for index, path in enumerate(sorted(wanted)):
            if shut := [each for each in path.parents if not each.stat().st_mode & 0o001]:
                stash, path = self._folder / f"stash-{self.pid}-{index}", shlex.quote(str(path))
                keep.append(f"mkdir {stash}; mount --bind {path} {stash}")
                hide.add(f"mount -t tmpfs -o mode=755 tmpfs {shlex.quote(str(shut[-1]))}")
                restore.append(f"mkdir -p {path}; mount --move {stash} {path}")
        self.sh("\n".join(["umask 022", *keep, *hide, *restore]))

    def _enter(self):
        return ["nsenter", f"--target={self.pid}", "--net", "--mount"]

    def _own(self, command, **options):
        process = subprocess.Popen(command, **options)
        self._cleanup.callback(_end, process)
        return process


def _end(process):
    process.kill()
    with contextlib.suppress(BrokenPipeError), process:
        pass
