"""Runs one pinned server on loopback, in a directory of its own, and reads its CPU time."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .model import BenchError, Contender

HOST = "127.0.0.1"
# Long enough to rewrite a log of many millions of keys on a slow disk.
PATIENCE_SECONDS = 300


def pinned(cores: Sequence[int], command: Sequence[str]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]


@dataclass(frozen=True)
class Server:
    name: str
    port: int
    process: subprocess.Popen[bytes]
    log: Path

    def call(self, command: str) -> str:
        """Sends a command whose reply is a status, an integer or a string."""
        try:
            with socket.create_connection((HOST, self.port), PATIENCE_SECONDS) as link:
                link.sendall(f"{command}\r\n".encode())
                replies = link.makefile("rb")
                line = replies.readline().decode().rstrip()
                if line.startswith("$"):
                    return replies.read(int(line[1:])).decode()
        except OSError as error:
            raise BenchError(f"{self.name} did not answer {command}: {error}") from error
        if not line.startswith(("+", ":")):
            raise BenchError(f"{self.name} answered {command} with {line!r}")
        return line[1:]

    def wait_until(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.process.poll() is None:
            if condition():
                return
            if time.monotonic() > deadline:
                raise BenchError(f"timed out waiting for {self.name} to {what}")
            time.sleep(0.05)
        last_words = " ".join(self.log.read_text().splitlines()[-2:])
        raise BenchError(f"{self.name} stopped with status {self.process.returncode}: {last_words}")

    def wait_for_saves(self) -> None:
        busy = ("aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1", "rdb_bgsave_in_progress:1")
        self.wait_until("finish saving", lambda: set(busy).isdisjoint(self.call("INFO persistence").split()))

    def cpu_seconds(self) -> float:
        """User and system time of every thread, io_uring's workers among them, and of reaped children.

        Call `wait_for_saves` first: Redis reaps the child of a rewrite before it reports the end.
        """
        # The fields after the program's name, which may itself hold spaces; see proc_pid_stat(5).
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def running(contender: Contender, settings: dict[str, str], parent_dir: Path) -> Iterator[Server]:
    """Starts the server; on leaving, kills it and removes its files."""
    with tempfile.TemporaryDirectory(prefix="bench-", dir=parent_dir) as directory:
        port = free_port()
        log = Path(directory, "server.log")
        command = [str(contender.program), *contender.flags]
        for name, value in (settings | {"bind": HOST, "port": str(port), "dir": directory}).items():
            command += [f"--{name}", value]
        with log.open("wb") as output:
            process = subprocess.Popen(pinned(contender.cores, command), stdout=output, stderr=output)
        try:
            server = Server(contender.name, port, process, log)
            server.wait_until("start", lambda: "Ready to accept connections" in log.read_text())
            yield server
        finally:
            process.kill()
            process.wait()
