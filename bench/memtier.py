"""Drives a server with memtier_benchmark."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .model import BenchError, Sample, Workload
from .server import HOST, Server, pinned

# Deep enough that preloading takes seconds.
PRELOAD_PIPELINE = 256


@dataclass(frozen=True)
class Memtier:
    program: Path
    cores: tuple[int, ...]
    workload: Workload

    def preload(self, server: Server) -> None:
        """Sets every key once, so that each GET of the run finds a value."""
        every_key_once = ["--ratio=1:0", "--key-pattern=P:P", f"--requests={self.workload.keys}"]
        self._run(server, ["--threads=1", "--clients=1", f"--pipeline={PRELOAD_PIPELINE}", *every_key_once])
        if (loaded := int(server.call("DBSIZE"))) != self.workload.keys:
            raise BenchError(f"{server.name} holds {loaded} keys after a preload of {self.workload.keys}")

    def measure(self, server: Server, pipeline: int) -> Sample:
        """Runs the workload. A rewrite that it sets off is charged in full, even if it ends later."""
        connections = self.workload.connections
        threads = max(count for count in range(1, len(self.cores) + 1) if connections % count == 0)
        report = server.log.with_name("memtier.json")
        options = [
            f"--threads={threads}",
            f"--clients={connections // threads}",
            f"--pipeline={pipeline}",
            f"--ratio={self.workload.ratio}",
            f"--test-time={self.workload.seconds}",
            "--key-pattern=R:R",
            "--distinct-client-seed",
            "--print-percentiles=50,99,99.9",
            f"--json-out-file={report}",
        ]
        cpu_before = server.cpu_seconds()
        self._run(server, options)
        server.wait_for_saves()
        cpu_seconds = server.cpu_seconds() - cpu_before
        totals = json.loads(report.read_text())["ALL STATS"]["Totals"]
        latency = totals["Percentile Latencies"]
        return Sample(
            requests_per_second=totals["Ops/sec"],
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
            "--key-minimum=1",
            f"--key-maximum={self.workload.keys}",
            "--hide-histogram",
            *options,
        ]
        run = subprocess.run(pinned(self.cores, command), capture_output=True, text=True, check=False)
        # memtier counts an error reply as a request served, and still exits with status 0.
        lines = run.stderr.splitlines()
        errors = [line for line in lines if "error" in line.lower() or "connection dropped" in line]
        if errors or run.returncode != 0:
            cause = (errors or lines or [f"status {run.returncode}"])[0]
            raise BenchError(f"memtier_benchmark failed against {server.name}: {cause}")
