"""A blocking connection that speaks as much RESP as the benchmarks need."""

import socket
from collections.abc import Iterable, Sequence
from typing import Self

from .model import BenchError
from .server import HOST, PATIENCE_SECONDS

# Small enough that a server's buffers for it do not show in its resident memory.
BATCH_BYTES = 64 << 10


def encode(words: Sequence[bytes]) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in words])


def connect(port: int) -> socket.socket:
    connection = socket.create_connection((HOST, port), PATIENCE_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class Link:
    def __init__(self, port: int) -> None:
        self.socket = connect(port)
        self.replies = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.replies.close()
        self.socket.close()

    def send(self, *words: bytes) -> None:
        self.socket.sendall(encode(words))

    def receive(self) -> bytes:
        """The next reply. A nil is empty, and an array is its elements joined by spaces."""
        line = self.replies.readline()
        kind, rest = line[:1], line[1:-2]
        if kind in (b"+", b":"):
            return rest
        if kind == b"$":
            return self.replies.read(int(rest) + 2)[:-2] if int(rest) >= 0 else b""
        if kind == b"*":
            return b" ".join([self.receive() for _ in range(int(rest))])
        raise BenchError(f"the server answered {rest.decode()}" if line else "the server hung up")

    def receive_array(self) -> list[bytes]:
        if not (line := self.replies.readline()).startswith(b"*"):
            raise BenchError(f"the server answered {line!r} in place of an array")
        return [self.receive() for _ in range(int(line[1:]))]

    def call(self, *words: bytes) -> bytes:
        self.send(*words)
        return self.receive()

    def feed(self, commands: Iterable[Sequence[bytes]]) -> None:
        """Pipelines the commands, making each batch while the server runs the one before."""
        batch, queued, awaited = bytearray(), 0, 0
        for command in commands:
            batch += encode(command)
            queued += 1
            if len(batch) >= BATCH_BYTES:
                self._skip(awaited)
                self.socket.sendall(batch)
                batch, queued, awaited = bytearray(), 0, queued
        self.socket.sendall(batch)
        self._skip(awaited + queued)

    def _skip(self, replies: int) -> None:
        for _ in range(replies):
            self.receive()
