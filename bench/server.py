"""Runs one pinned server on loopback, in a directory of its own, and reads its CPU time."""

import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .model import BenchError, Contender

HOST = "127.0.0.1"
# Long enough to rewrite a log of many millions of keys on a slow disk.
PATIENCE_SECONDS = 300
SAVING = ("aof_rewrite_in_progress:1", "aof_rewrite_scheduled:1", "rdb_bgsave_in_progress:1")
SAVE_FAILED = ("aof_last_bgrewrite_status:err", "rdb_last_bgsave_status:err")


def pinned(cores: Sequence[int], command: Sequence[str]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]


def is_saving(persistence: str) -> bool:
    """Reads the text of INFO persistence."""
    lines = set(persistence.split())
    if failures := lines.intersection(SAVE_FAILED):
        raise BenchError(f"the server reports {min(failures)}")
    return not lines.isdisjoint(SAVING)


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

    def info(self, section: str) -> dict[str, str]:
        lines = (line.partition(":") for line in self.call(f"INFO {section}").splitlines())
        return {name: value for name, colon, value in lines if colon}

    def wait_until(self, what: str, condition: Callable[[], bool], poll_seconds: float = 0.05) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.process.poll() is None:
            if condition():
                return
            if time.monotonic() > deadline:
                raise BenchError(f"timed out waiting for {self.name} to {what}")
            time.sleep(poll_seconds)
        last_words = " ".join(self.log.read_text().splitlines()[-2:])
        raise BenchError(f"{self.name} stopped with status {self.process.returncode}: {last_words}")

    def wait_for_saves(self) -> None:
        self.wait_until("finish saving", lambda: not is_saving(self.call("INFO persistence")))

    def start_log(self, fsync: str) -> None:
        """Turns the AOF on, and waits for its base."""
        self.call(f"CONFIG SET appendfsync {fsync} appendonly yes")
        self.wait_for_saves()

    def children(self) -> list[int]:
        """Redis forks from its main thread."""
        pid = self.process.pid
        return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def cpu_seconds(self) -> float:
        """User and system time of every thread, io_uring's workers among them, and of reaped children.

        Call `wait_for_saves` first: Redis reaps the child of a rewrite before it reports the end.
        """
        # The fields after the program's name, which may itself hold spaces; see proc_pid_stat(5).
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        children = sum(map(int, fields[13:15])) / os.sysconf("SC_CLK_TCK")
        # What clock_getcpuclockid(3) gives: this clock counts nanoseconds, where /proc counts 10 ms ticks.
        return children + time.clock_gettime(~self.process.pid << 3 | 2)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def launched(contender: Contender, settings: dict[str, str], directory: Path) -> Iterator[Server]:
    """Starts the server without waiting for it; on leaving, kills it."""
    port = free_port()
    log = directory / "server.log"
    command = [str(contender.program), *contender.flags]
    for name, value in (settings | {"bind": HOST, "port": str(port), "dir": str(directory)}).items():
        command += [f"--{name}", value]
    with log.open("wb") as output:
        process = subprocess.Popen(pinned(contender.cores, command), stdout=output, stderr=output)
    server = Server(contender.name, port, process, log)
    try:
        yield server
    finally:
        with suppress(OSError):
            for child in server.children() if process.poll() is None else []:
                os.kill(child, signal.SIGKILL)
        process.kill()
        process.wait()


@contextmanager
def data_directory(parent_dir: Path, dump: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="bench-", dir=parent_dir) as directory:
        if dump:
            # A save renames a new file over the link, so the original stays as it is.
            Path(directory, "dump.rdb").hardlink_to(dump)
        yield Path(directory)


@contextmanager
def running(
    contender: Contender, settings: dict[str, str], parent_dir: Path, dump: Path | None = None
) -> Iterator[Server]:
    """Starts the server, from `dump` if there is one; on leaving, kills it and removes its files."""
    with data_directory(parent_dir, dump) as directory, launched(contender, settings, directory) as server:
        server.wait_until("start", lambda: "Ready to accept connections" in server.log.read_text())
        yield server
