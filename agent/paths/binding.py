"""Ties a socket to one interface, with no privilege, on each operating system."""

import socket
import struct
import sys

_IP_BOUND_IF, _IPV6_BOUND_IF = 25, 125  # macOS
_UNICAST_IF = 31  # Windows, for both families


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def device_option(platform: str, family: int, name: str, index: int) -> tuple[int, int, bytes]:
    """The arguments of `setsockopt` that bind a socket to an interface."""
    ipv6 = family == socket.AF_INET6
    level = socket.IPPROTO_IPV6 if ipv6 else socket.IPPROTO_IP
    if platform == "darwin":
        return level, _IPV6_BOUND_IF if ipv6 else _IP_BOUND_IF, struct.pack("=I", index)
    if platform == "win32":
        # Only the IPv4 option takes its index in network byte order.
        return level, _UNICAST_IF, struct.pack("=I" if ipv6 else "!I", index)
    if (option := getattr(socket, "SO_BINDTODEVICE", None)) is None:
        raise OSError("this system cannot bind a socket to an interface")
    return socket.SOL_SOCKET, option, name.encode()


def bind_to_device(sock: socket.socket, name: str, index: int) -> None:
    sock.setsockopt(*device_option(sys.platform, sock.family, name, index))


def interface_index(name: str) -> int:
    """Raises `OSError` if there is no such interface."""
    if sys.platform == "win32":
        import ctypes

        # The names that users see, like "Wi-Fi", are aliases, unknown to if_nametoindex.
        helper, luid, index = ctypes.windll.iphlpapi, ctypes.c_uint64(), ctypes.c_ulong()
        if helper.ConvertInterfaceAliasToLuid(name, ctypes.byref(luid)):
            raise OSError("no interface with this name")
        helper.ConvertInterfaceLuidToIndex(ctypes.byref(luid), ctypes.byref(index))
        return index.value
    return socket.if_nametoindex(name)
