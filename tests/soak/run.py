"""The soak's rounds: load with disturbances, then a pause in which both servers are checked and measured."""

import random
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import redis

from tests.server import HOST, Server, wait_until

from . import growth
from .churn import BRIEF_MILLISECONDS_MAX, Cache, Visitors, empty_cache
from .ledger import Ledger

DISTURBANCES_PER_ROUND = 6
# By then a server has freed the buffers that the load made it grow.
IDLE_BUFFER_SECONDS = 2.5
COUNTERS = ("evicted_keys", "expired_keys", "aof_rewrites", "sync_full", "sync_partial_ok")


def paced(step: Callable[[], int], per_second: float, stop: threading.Event) -> int:
    """Repeats `step`, which says how much it did, until `stop`. Returns the sum."""
    total = 0
    due = time.monotonic()
    while not stop.wait(max(0, due - time.monotonic())):
        try:
            done = step()
        except (redis.ConnectionError, ConnectionError):
            due = time.monotonic() + 0.05
        else:
            total += done
            due = max(due + done / per_second, time.monotonic() - 0.1)
    return total


class Soak:
    def __init__(self, primary: Server, replica: Server, seed: int, rate: int) -> None:
        self.primary, self.replica = self.servers = primary, replica
        self.random = random.Random(seed)
        self.failed: set[str] = set()
        self.totals: Counter[str] = Counter()
        self.strays: list[socket.socket] = []
        self.ledgers = [
            Ledger(primary, f"ledger{n}", seed + n, lambda detail: self.fail("lost write", detail))
            for n in (1, 2, 3)
        ]
        self.loads: list[tuple[Callable[[], int], float]] = [
            *((ledger.step, rate / 6) for ledger in self.ledgers),
            (Cache(primary, seed + 4).step, rate / 2),
            (Visitors(primary, seed + 5).step, rate / 100),
            (Visitors(replica, seed + 6).step, rate / 100),
        ]

    def fail(self, check: str, detail: str) -> None:
        self.failed.add(check)
        print(f"FAILED {check}: {detail}")

    def run_round(self, seconds: float, kills: bool) -> dict[str, growth.Sample]:
        samples: dict[str, growth.Sample] = {server.name: {} for server in self.servers}
        end = time.monotonic() + seconds
        moments = sorted(end - seconds * self.random.random() for _ in range(DISTURBANCES_PER_ROUND))
        # Just after a comparison, so that the new copy cannot cover up a difference.
        if self.random.random() < 0.4:
            self.force_full_sync()
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.loads)) as pool:
            loads = [pool.submit(paced, step, per_second, stop) for step, per_second in self.loads]
            try:
                while time.monotonic() < end and not any(load.done() for load in loads):
                    if moments and moments[0] < time.monotonic():
                        del moments[0]
                        self.crash() if kills else self.disturb()
                    for server in self.servers:
                        server.require_running()
                        growth.raise_peaks(server, samples[server.name])
                    time.sleep(0.2)
            finally:
                stop.set()
        self.totals["commands"] += sum(load.result() for load in loads)
        for ledger in self.ledgers:
            ledger.audit()
        self.compare()
        self.come_to_rest()
        return {server.name: samples[server.name] | growth.at_rest(server) for server in self.servers}

    def disturb(self) -> None:
        server = self.random.choice(self.servers)
        self.random.choice(
            (
                lambda: self.start_job(server, "BGREWRITEAOF"),
                lambda: self.start_job(server, "BGSAVE"),
                lambda: self.primary.call("CLIENT", "KILL", "TYPE", "replica"),
            )
        )()

    def start_job(self, server: Server, command: str) -> None:
        # It is refused while another job runs, or while a replica loads.
        with suppress(redis.ResponseError, redis.BusyLoadingError):
            server.call(command)

    def force_full_sync(self) -> None:
        self.replica.call("REPLICAOF", "NO", "ONE")
        self.replica.call("SET", "diverged", "yes")
        self.replica.call("REPLICAOF", HOST, self.primary.port)

    def crash(self) -> None:
        victims = self.random.choice(([self.primary], [self.primary], [self.replica], [*self.servers]))
        if self.primary in victims:
            self.collect_counters()
        if self.random.random() < 0.4:
            self.start_job(victims[0], "BGREWRITEAOF")
            time.sleep(self.random.uniform(0, 0.1))
        for server in victims:
            server.kill()
            self.totals[f"kills of the {server.name}"] += 1
        for server in victims:
            if self.random.random() < 0.25:
                server.spawn()
                time.sleep(self.random.uniform(0, 0.15))
                server.kill()
                self.totals["kills during start-up"] += 1
            server.start()

    def collect_counters(self) -> None:
        """Once in each life of the primary, at its end."""
        info = self.primary.call("INFO")
        self.totals.update({name: info[name] for name in COUNTERS})

    def has_caught_up(self) -> bool:
        ahead, behind = (server.call("INFO") for server in self.servers)
        same = all(ahead[name] == behind[name] for name in ("master_replid", "master_repl_offset"))
        return same and behind["master_link_status"] == "up" and not behind["loading"]

    def compare(self) -> None:
        time.sleep(BRIEF_MILLISECONDS_MAX / 1000)
        # Expiry and eviction go on for a moment after the load, and may fall between the two digests.
        for _ in range(5):
            wait_until("the replica to catch up", self.has_caught_up)
            ours, theirs = (server.call("DEBUG", "DIGEST") for server in self.servers)
            if ours == theirs:
                self.totals["equal digests"] += 1
                return
            time.sleep(0.3)
        self.fail("replica", f"its digest is {theirs!r}, and the primary's {ours!r}")

    def come_to_rest(self) -> None:
        empty_cache(self.primary)
        wait_until("the replica to catch up", self.has_caught_up)
        for server in self.servers:
            for command in ("SAVE", "BGREWRITEAOF"):
                wait_until_idle(server)
                server.call(command)
            wait_until_idle(server)
        time.sleep(IDLE_BUFFER_SECONDS)

    def plant_faults(self) -> None:
        """Stands in for a leak of each kind, and for a replica that goes its own way."""
        name = f"stray{len(self.strays)}"
        self.strays.append(socket.create_connection((HOST, self.primary.port)))
        self.primary.call("SET", name, self.random.randbytes(growth.MIB))
        (self.replica.directory / name).write_bytes(self.random.randbytes(growth.MIB))
        self.replica.call("CONFIG", "SET", "replica-read-only", "no")
        self.replica.call("SET", f"{name}:local", "yes")


def wait_until_idle(server: Server) -> None:
    busy = (
        "aof_rewrite_in_progress",
        "aof_rewrite_scheduled",
        "rdb_bgsave_in_progress",
        "lazyfree_pending_objects",
    )
    wait_until(f"the {server.name} to be idle", lambda: not any(map(server.call("INFO").get, busy)))
