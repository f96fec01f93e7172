"""A load at a fixed rate, free of coordinated omission.

Request n is due at n / rate. It is sent then, whether or not earlier ones have been answered, and its latency
runs from when it was due. memtier's --rate-limiting does neither: it waits for replies, and times from the send.

One thread does everything, so that nothing else of ours competes for the client's core. What should happen during
the load is a `Script`, which that thread steps through.
"""

import gc
import math
import random
import select
import socket
import struct
import time
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from .datasets import Dataset
from .link import Link, connect, encode
from .model import BenchError
from .server import PATIENCE_SECONDS, Server

# Yields seconds to wait, or a command, whose reply it is sent. The load ends when the script does.
Script = Generator[float | str, str, None]
# When it began and when it ended, on the monotonic clock.
Window = tuple[float, float]

PROBE_GAP_SECONDS = 0.0005
# From asm-generic/socket.h; the socket module lacks it.
SO_TIMESTAMPNS = 35
TIMESPEC = struct.Struct("ll")
OK = b"+OK\r\n"


@dataclass(frozen=True)
class Load:
    data: Dataset
    requests_per_second: int
    write_share: float = 1.0
    # Requests that are due together and timed as one. More of them reach a rate that Python otherwise could not.
    batch: int = 1
    connections: int = 8
    # Polling keeps time best, but only on a core that the client has to itself.
    spins: bool = True
    probes: bool = False


@dataclass
class Timings:
    """Durations, in order of when they began."""

    starts: "array[float]" = field(default_factory=lambda: array("d"))
    seconds: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, start: float, seconds: float) -> None:
        self.starts.append(start)
        self.seconds.append(seconds)

    def sorted_ms(self, windows: Sequence[Window]) -> list[float]:
        """Those that began in one of the windows."""
        spans = (slice(bisect_left(self.starts, a), bisect_left(self.starts, b)) for a, b in windows)
        if result := sorted(1000 * seconds for span in spans for seconds in self.seconds[span]):
            return result
        raise BenchError("no request fell in the time measured: use more keys or a higher rate")


@dataclass
class Trace:
    latency: Timings = field(default_factory=Timings)
    # How late the client itself was in sending. It is part of the latency, and says how far that can be trusted.
    lateness: Timings = field(default_factory=Timings)
    probe: Timings = field(default_factory=Timings)


class Requests:
    """Random overwrites and reads of keys that exist, so the reply to each is known but for the value."""

    def __init__(self, load: Load) -> None:
        self.load, self.chance = load, random.Random(1)
        key, size = load.data.hash_key, load.data.value_bytes
        self.writer, self.reader = ([b"HSET", key], [b"HGET", key]) if key else ([b"SET"], [b"GET"])
        self.written = b":0\r\n" if key else OK
        self.value_head = b"$%d\r\n" % size
        self.value = self.chance.randbytes(size)

    def write(self) -> bytes:
        return encode([*self.writer, self.load.data.names.pick(self.chance), self.value])

    def batch(self) -> tuple[bytes, bytes, int]:
        """The requests, how their replies begin, and the length of those."""
        count, names = self.load.batch, self.load.data.names
        if self.chance.random() < self.load.write_share:
            replies = self.written * count
            return b"".join([self.write() for _ in range(count)]), replies, len(replies)
        reads = b"".join([encode([*self.reader, names.pick(self.chance)]) for _ in range(count)])
        return reads, self.value_head, count * (len(self.value_head) + len(self.value) + 2)


class Lane:
    """One connection of the load. It never blocks."""

    def __init__(self, connection: socket.socket, latency: Timings) -> None:
        connection.setblocking(False)
        self.socket, self.latency = connection, latency
        self.unsent, self.unread = bytearray(), bytearray()
        self.awaited: deque[tuple[int, bytes, int]] = deque()

    def send(self, due: float, requests: bytes, head: bytes, length: int) -> None:
        self.awaited.append((len(self.latency.starts), head, length))
        self.latency.add(due, math.nan)
        self.unsent += requests
        self.flush()

    def flush(self) -> None:
        try:
            del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            return

    def receive(self) -> None:
        if not (received := self.socket.recv(1 << 16)):
            raise BenchError("the server hung up")
        now = time.monotonic()
        self.unread += received
        while self.awaited:
            index, head, length = self.awaited[0]
            if not head.startswith(self.unread[: len(head)]):
                raise BenchError(f"the server answered {bytes(self.unread[:100])!r}")
            if len(self.unread) < length:
                break
            self.latency.seconds[index] = now - self.latency.starts[index]
            del self.unread[:length]
            self.awaited.popleft()
        if self.unsent:
            self.flush()


class Probe:
    """A client with one write in flight at a time, whose longest wait is the server's longest pause.

    The kernel stamps a reply as it arrives, so a delay in this process is not taken for a pause of the server.
    """

    def __init__(self, connection: socket.socket, requests: Requests, timings: Timings) -> None:
        connection.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self.socket, self.requests, self.timings = connection, requests, timings
        self.due, self.sent, self.sent_wall_ns = 0.0, 0.0, 0

    def send(self) -> None:
        request = self.requests.write()
        self.due, self.sent, self.sent_wall_ns = math.inf, time.monotonic(), time.time_ns()
        self.socket.sendall(request)

    def receive(self) -> None:
        reply, stamps, _, _ = self.socket.recvmsg(256, socket.CMSG_SPACE(TIMESPEC.size))
        if reply != self.requests.written:
            raise BenchError(f"the server answered {reply!r}")
        # Stamping takes a moment to come on.
        seconds, nanoseconds = TIMESPEC.unpack(stamps[0][2]) if stamps else (0, time.time_ns())
        self.timings.add(self.sent, (seconds * 10**9 + nanoseconds - self.sent_wall_ns) / 1e9)
        self.due = time.monotonic() + PROBE_GAP_SECONDS


class Director:
    """Steps through the script, on a connection of its own."""

    def __init__(self, link: Link, script: Script) -> None:
        self.link, self.script, self.finished = link, script, False
        self._begin(next(script))

    def advance(self, reply: str = "") -> None:
        try:
            self._begin(self.script.send(reply))
        except StopIteration:
            self.finished, self.due = True, math.inf

    def receive(self) -> None:
        self.advance(self.link.receive().decode())

    def _begin(self, step: float | str) -> None:
        if isinstance(step, str):
            self.due = math.inf
            self.link.send(*step.encode().split())
        else:
            self.due = time.monotonic() + step


def drive(server: Server, load: Load, script: Script) -> Trace:
    """Keeps up the load until the script ends, and then waits for every reply."""
    trace, requests = Trace(), Requests(load)
    with ExitStack() as stack:
        gc.disable()
        stack.callback(gc.enable)
        lanes = [
            Lane(stack.enter_context(connect(server.port)), trace.latency) for _ in range(load.connections)
        ]
        probe = Probe(stack.enter_context(connect(server.port)), requests, trace.probe)
        probe.due = 0 if load.probes else math.inf
        director = Director(stack.enter_context(Link(server.port)), script)
        receivers = {lane.socket.fileno(): lane.receive for lane in lanes}
        receivers |= {probe.socket.fileno(): probe.receive, director.link.socket.fileno(): director.receive}
        poller = stack.enter_context(select.epoll())
        for descriptor in receivers:
            poller.register(descriptor, select.EPOLLIN)

        interval, sent, upcoming = load.batch / load.requests_per_second, 0, requests.batch()
        start = heard = time.monotonic()
        while not director.finished or any(lane.awaited for lane in lanes):
            now = time.monotonic()
            due = math.inf if director.finished else start + sent * interval
            if now >= due:
                lanes[sent % len(lanes)].send(due, *upcoming)
                trace.lateness.add(due, now - due)
                sent, upcoming = sent + 1, requests.batch()
            elif not load.spins:
                # epoll's own timeout is in whole milliseconds.
                select.select([poller], [], [], max(0, min(due, probe.due, director.due, now + 1) - now))
            if now >= probe.due:
                probe.send()
            if now >= director.due:
                director.advance()
            for descriptor, _ in poller.poll(0):
                receivers[descriptor]()
                heard = now
            if now - heard > PATIENCE_SECONDS:
                raise BenchError(f"{server.name} stopped answering")
        if load.probes and probe.due == math.inf:
            probe.receive()
    return trace
