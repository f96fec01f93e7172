"""Drives a server with memtier_benchmark."""

import json
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .model import BenchError, Sample, Workload
from .server import HOST, Server, pinned

# Deep enough that preloading takes seconds.
PRELOAD_PIPELINE = 256


def wait_for_end(process: subprocess.Popen[bytes]) -> None:
    """memtier looks only once a second whether its workers are done. Ctrl-C then makes it report at once."""
    has_worked = False
    while process.poll() is None:
        status = dict(re.findall(r"(\w+):\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text()))
        # Older versions would die of it.
        handles_interrupt = int(status["SigCgt"], 16) >> (signal.SIGINT - 1) & 1
        if status["Threads"] != "1":
            has_worked = True
        elif has_worked and handles_interrupt:
            process.send_signal(signal.SIGINT)
            process.wait()
            return
        time.sleep(0.05)


@dataclass(frozen=True)
class Memtier:
    program: Path
    cores: tuple[int, ...]
    workload: Workload
    key_prefix: str = "memtier-"
    first_key: int = 1

    def preload(self, server: Server) -> None:
        """Sets every key once, so that each GET of the run finds a value."""
        every_key_once = ["--ratio=1:0", "--key-pattern=P:P", f"--requests={self.workload.keys}"]
        self._run(server, ["--threads=1", "--clients=1", f"--pipeline={PRELOAD_PIPELINE}", *every_key_once])
        if (loaded := int(server.call("DBSIZE"))) != self.workload.keys:
            raise BenchError(f"{server.name} holds {loaded} keys after a preload of {self.workload.keys}")

    def overwrite(self, server: Server, count: int, pipeline: int) -> None:
        """Sets `count` random keys."""
        options = ["--threads=1", "--clients=1", f"--pipeline={pipeline}", "--ratio=1:0", "--key-pattern=R:R"]
        self._run(server, [*options, f"--requests={count}"])

    def measure(
        self,
        server: Server,
        pipeline: int,
        commands: Sequence[str] = (),
        settle: Callable[[], None] = lambda: None,
    ) -> Sample:
        """Runs the workload, with `commands` in turn in place of SET and GET if there are any.

        Work that outlasts the run is charged in full: a rewrite, and whatever `settle` waits for.
        """
        mix = [f"--command={command}" for command in commands]
        connections = self.workload.connections
        threads = max(count for count in range(1, len(self.cores) + 1) if connections % count == 0)
        report = server.log.with_name("memtier.json")
        options = [
            f"--threads={threads}",
            f"--clients={connections // threads}",
            f"--pipeline={pipeline}",
            *(mix or [f"--ratio={self.workload.ratio}", "--key-pattern=R:R"]),
            f"--test-time={self.workload.seconds}",
            "--distinct-client-seed",
            "--print-percentiles=50,99,99.9",
            f"--json-out-file={report}",
        ]
        cpu_before = server.cpu_seconds()
        self._run(server, options)
        settle()
        server.wait_for_saves()
        cpu_seconds = server.cpu_seconds() - cpu_before
        totals = json.loads(report.read_text())["ALL STATS"]["Totals"]
        latency = totals["Percentile Latencies"]
        return Sample(
            # memtier's own rate can be twice the truth if its clients stop on both sides of a whole second.
            requests_per_second=totals["Count"] / self.workload.seconds,
            requests_per_cpu_second=totals["Count"] / cpu_seconds,
            p50_ms=latency["p50.00"],
            p99_ms=latency["p99.00"],
            p999_ms=latency["p99.90"],
        )

    def _run(self, server: Server, options: Sequence[str]) -> None:
        command = [
            str(self.program),
            f"--server={HOST}",
            f"--port={server.port}",
            f"--data-size={self.workload.value_bytes}",
            "--random-data",
            f"--key-prefix={self.key_prefix}",
            f"--key-minimum={self.first_key}",
            f"--key-maximum={self.first_key + self.workload.keys - 1}",
            "--hide-histogram",
            *options,
        ]
        with tempfile.TemporaryFile("w+", errors="replace") as messages:
            run = subprocess.Popen(pinned(self.cores, command), stdout=subprocess.DEVNULL, stderr=messages)
            try:
                wait_for_end(run)
            finally:
                run.kill()
                run.wait()
            messages.seek(0)
            lines = messages.read().splitlines()
        # memtier counts an error reply as a request served, and still exits with status 0.
        errors = [line for line in lines if "error" in line.lower() or "connection dropped" in line]
        if errors or run.returncode != 0:
            cause = (errors or lines or [f"status {run.returncode}"])[0]
            raise BenchError(f"memtier_benchmark failed against {server.name}: {cause}")
