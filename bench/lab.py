"""What the benchmarks share: the programs, the cores, equal settings, and servers that start with their data."""

import argparse
import hashlib
import os
import platform
import random
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from . import options
from .datasets import Dataset
from .link import Link
from .memtier import Memtier
from .model import BenchError, Contender, Workload
from .server import Server, running

T = TypeVar("T")

# No save or rewrite starts by itself: in a short run, chance would decide which server meets one.
SETTINGS = {"save": "", "auto-aof-rewrite-percentage": "0"}
CONNECTIONS = 50


def version(program: Path) -> str:
    run = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    return run.stdout.partition("\n")[0]


def machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Linux {platform.release()}"


def describe(contender: Contender) -> str:
    """The digest tells apart two builds of one version."""
    digest = hashlib.sha256(contender.program.read_bytes()).hexdigest()[:8]
    words = [version(contender.program), f"(SHA-256 {digest})", *contender.flags]
    return f"{' '.join(words)}; cores {list(contender.cores)}"


def rotated(items: Sequence[T], round_number: int) -> list[T]:
    """The order for a round, so that nobody always runs first."""
    first = round_number % len(items)
    return [*items[first:], *items[:first]]


def fill(server: Server, data: Dataset) -> None:
    with Link(server.port) as link:
        link.feed(data.commands(random.Random(0)))
    expect_keys(server, data)


def expect_keys(server: Server, data: Dataset) -> None:
    if (found := int(server.call("DBSIZE"))) != data.keys:
        raise BenchError(f"{server.name} holds {found} keys in place of {data.keys}")


@dataclass(frozen=True)
class Lab:
    args: argparse.Namespace
    # Servers take these from the front. The client's come last, for a machine with too few.
    cores: tuple[int, ...]
    client_cores: tuple[int, ...]
    directory: Path
    holdfast_program: Path

    @property
    def settings(self) -> dict[str, str]:
        return SETTINGS | dict(self.args.set)

    def redis(self, cores: int = 1) -> Contender:
        return Contender("Redis", options.find_redis(self.args), (), self.cores[:cores], self.client_cores)

    def holdfast(self, shards: int) -> Contender:
        name = options.holdfast_name(shards)
        flags = options.as_flags([("shards", str(shards)), *self.args.set_holdfast])
        return Contender(name, self.holdfast_program, flags, self.cores[:shards], self.client_cores)

    def memtier(
        self, data: Dataset, seconds: int, ratio: str = "1:1", connections: int = CONNECTIONS
    ) -> Memtier:
        load = Workload(connections, data.value_bytes, ratio, data.names.count, seconds)
        program = options.find_memtier(self.args)
        return Memtier(program, self.client_cores, load, data.names.prefix, data.names.first)

    def dump(self, data: Dataset) -> Path:
        """An RDB file of the data, which Redis writes once and every server then loads."""
        path = self.directory / f"{data.kind}-{data.names.prefix}{data.names.count}-{data.value_bytes}.rdb"
        if not path.exists():
            with running(self.redis(), SETTINGS, self.directory) as server:
                fill(server, data)
                server.call("SAVE")
                server.log.with_name("dump.rdb").rename(path)
        return path

    @contextmanager
    def serving(
        self, contender: Contender, data: Dataset | None, settings: dict[str, str] | None = None
    ) -> Iterator[Server]:
        dump = self.dump(data) if data else None
        with running(contender, (settings or {}) | self.settings, self.directory, dump) as server:
            if data:
                expect_keys(server, data)
            yield server

    def facts(self, contenders: Sequence[Contender]) -> dict[str, str]:
        return {
            "Machine": machine(),
            **{contender.name: describe(contender) for contender in contenders},
            "Client": f"cores {list(self.client_cores)}",
            "Settings": " ".join(f"{name}={value!r}" for name, value in self.settings.items()),
        }


@contextmanager
def opened(args: argparse.Namespace, server_cores: int) -> Iterator[Lab]:
    """Takes the flags of `options.add_machine_flags`, and moves this process to the client's cores."""
    options.find_program("taskset", "install util-linux")
    holdfast = options.find_holdfast(args)
    servers, clients = options.divide_cores(args, server_cores)
    os.sched_setaffinity(0, clients)
    args.dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=args.dir.absolute()) as directory:
        yield Lab(args, tuple(dict.fromkeys(servers + clients)), clients, Path(directory), holdfast)


def run_main(main: Callable[[], None]) -> None:
    # So that a `kill` stops the servers and removes their files too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (BenchError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")


def can_plot() -> bool:
    """Says why not, if not."""
    if not (found := find_spec("matplotlib")):
        print("No plots, since matplotlib is absent: pip install -r bench/requirements.txt", file=sys.stderr)
    return bool(found)
