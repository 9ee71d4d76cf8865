"""The baseline: standard input to standard output over one TCP or MPTCP socket.

Run as a script, with no imports beyond the standard library:

    tcp_peer.py receive tcp|mptcp HOST PORT
    tcp_peer.py send tcp|mptcp HOST PORT CONGESTION SOURCE_ADDRESS
"""

import os
import socket
import sys

BLOCK = 1 << 18  # bytes


def receive(listener: socket.socket, address: tuple[str, int]) -> None:
    listener.bind(address)
    listener.listen()
    connection, _ = listener.accept()
    while block := connection.recv(BLOCK):
        sys.stdout.buffer.write(block)
        sys.stdout.buffer.flush()


def send(connection: socket.socket, address: tuple[str, int], congestion: str, source: str) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
    connection.bind((source, 0))
    connection.connect(address)
    while block := os.read(0, BLOCK):
        connection.sendall(block)
    connection.shutdown(socket.SHUT_WR)
    connection.recv(1)


def main(role: str, protocol: str, host: str, port: str, *options: str) -> None:
    number = socket.IPPROTO_MPTCP if protocol == "mptcp" else socket.IPPROTO_TCP
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, number) as endpoint:
        if role == "send":
            send(endpoint, (host, int(port)), *options)
        else:
            receive(endpoint, (host, int(port)))


if __name__ == "__main__":
    main(*sys.argv[1:])
