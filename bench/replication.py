"""Measures replication, Redis to Redis beside Holdfast to Holdfast, in interleaved rounds.

Full sync  From REPLICAOF until the replica is linked and DBSIZE gives every key. The primary is otherwise idle.
Lag        From writing a marker on the primary until a GET on the replica shows it, under SETs at a fixed rate.
           A marker that a slow one holds up is timed from when it was due.
Cost       The primary's requests per CPU-second under memtier (50 connections, SET:GET 1:1), without a replica and
           with one. Its CPU time is counted until the replica has caught up.

The primary takes the first of the server cores and the replica the next, or the client's if there are too few.
The defaults take about three minutes.
"""

import argparse
import json
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from . import options
from .datasets import Dataset, memtier_names, strings
from .figures import Figure, as_text, percentile
from .lab import Lab, opened, rotated, run_main
from .link import Link
from .model import BenchError, Contender
from .openloop import Load, Script, drive
from .server import HOST, PATIENCE_SECONDS, Server

SETTINGS = {
    # By default Redis waits five seconds for more replicas.
    "repl-diskless-sync-delay": "0",
    # A replica that shares the client's core may fall far behind, and must not be dropped for it.
    "client-output-buffer-limit": "replica 0 0 0",
}
PIPELINES = (1, 32)
MARKERS_PER_SECOND = 250
LOAD_BATCH = 10

MEASURES = {
    "full_sync_seconds": "Full sync, s (less is better)",
    "lag_p50_ms": "Lag p50, ms (less is better)",
    "lag_p99_ms": "Lag p99, ms (less is better)",
} | {
    f"{name}_pipeline_{depth}": f"Pipeline {depth}: {title}"
    for depth in PIPELINES
    for name, title in {
        "alone": "requests/CPU-s, no replica",
        "replicated": "requests/CPU-s, one replica",
        "percent_kept": "% of that rate kept with a replica",
    }.items()
}


def full_sync_seconds(primary: Server, replica: Server, keys: int) -> float:
    def is_whole() -> bool:
        linked = replica.info("replication").get("master_link_status") == "up"
        return linked and int(replica.call("DBSIZE")) == keys

    start = time.monotonic()
    replica.call(f"REPLICAOF {HOST} {primary.port}")
    replica.wait_until("sync", is_whole, poll_seconds=0.01)
    return time.monotonic() - start


def catch_up(primary: Server, replica: Server) -> None:
    marker = str(time.monotonic_ns()).encode()
    with Link(replica.port) as link:
        primary.call(f"SET marker {marker.decode()}")
        replica.wait_until("catch up", lambda: link.call(b"GET", b"marker") == marker)


def time_markers(primary_port: int, replica_port: int, seconds: int) -> list[float]:
    chance, lags = random.Random(2), []
    with Link(primary_port) as primary, Link(replica_port) as replica:
        due = time.monotonic()
        for number in range(seconds * MARKERS_PER_SECOND):
            # At random, so as not to fall in step with the load or with a server's timer.
            start = due = due + chance.expovariate(MARKERS_PER_SECOND)
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
                start = time.monotonic()
            marker = b"%d" % number
            primary.send(b"SET", b"marker", marker)
            while replica.call(b"GET", b"marker") != marker:
                if time.monotonic() > start + PATIENCE_SECONDS:
                    raise BenchError("a write never reached the replica")
            lags.append(1000 * (time.monotonic() - start))
            primary.receive()
    return sorted(lags)


def lags_ms(primary: Server, replica: Server, load: Load, seconds: int) -> list[float]:
    with ProcessPoolExecutor(1) as pool:
        markers = pool.submit(time_markers, primary.port, replica.port, seconds)

        def until_done() -> Script:
            yield 0.1
            while not markers.done():
                yield 0.1

        drive(primary, load, until_done())
        return markers.result()


def replica_of(lab: Lab, primary: Contender) -> Contender:
    shards = lab.args.shards
    cores = (lab.cores[shards:] or lab.client_cores)[: len(primary.cores)]
    return replace(primary, name=f"{primary.name} (replica)", cores=cores)


def measure(lab: Lab, contender: Contender, data: Dataset) -> dict[str, float]:
    memtier, sample = lab.memtier(data, lab.args.seconds), {}
    with (
        lab.serving(contender, data, SETTINGS) as primary,
        lab.serving(replica_of(lab, contender), None, SETTINGS) as replica,
    ):
        # The first overwrites after a load grow the heap, which would count against the run without a replica.
        lab.memtier(data, 1).measure(primary, max(PIPELINES))
        alone = {depth: memtier.measure(primary, depth).requests_per_cpu_second for depth in PIPELINES}
        sample["full_sync_seconds"] = full_sync_seconds(primary, replica, data.keys)
        catch_up(primary, replica)
        # Redis's first write to each page after its fork takes a fault, which is no part of the steady cost.
        lab.memtier(data, 1).measure(primary, max(PIPELINES), settle=lambda: catch_up(primary, replica))
        for depth in PIPELINES:
            run = memtier.measure(primary, depth, settle=lambda: catch_up(primary, replica))
            sample[f"alone_pipeline_{depth}"] = alone[depth]
            sample[f"replicated_pipeline_{depth}"] = run.requests_per_cpu_second
            sample[f"percent_kept_pipeline_{depth}"] = 100 * run.requests_per_cpu_second / alone[depth]
        load = Load(data, lab.args.rate, batch=LOAD_BATCH, spins=False)
        lags = lags_ms(primary, replica, load, lab.args.seconds)
        if (syncs := primary.info("stats").get("sync_full", "1")) != "1":
            raise BenchError(f"{primary.name} made {syncs} full syncs in place of one")
    return sample | {"lag_p50_ms": percentile(lags, 50), "lag_p99_ms": percentile(lags, 99)}


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        "python3 -m bench.replication",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    options.add_count(result, "--rounds", 3, "runs of each pair")
    options.add_count(result, "--seconds", 4, "length of each load")
    options.add_count(result, "--keys", 1_000_000, "keys, with 64-byte values")
    options.add_count(result, "--rate", 20_000, "SETs a second while lag is measured")
    options.add_count(result, "--shards", 1, "of each Holdfast")
    options.add_machine_flags(result)
    result.add_argument("--json", type=Path, metavar="FILE", help="also write every sample to this file")
    return result


def main() -> None:
    args = parser().parse_args()
    if args.json and not args.json.parent.is_dir():
        raise BenchError(f"there is no directory for {args.json}")
    data = strings(memtier_names(args.keys))
    with opened(args, 2 * args.shards) as lab:
        pair = [lab.redis(), lab.holdfast(args.shards)]
        everyone = [server for primary in pair for server in (primary, replica_of(lab, primary))]
        facts = lab.facts(everyone)
        facts["Load"] = f"{args.keys:,} keys; lag at {args.rate:,} SETs/s; {args.rounds} x {args.seconds} s"
        samples: dict[str, list[dict[str, float]]] = {contender.name: [] for contender in pair}
        for number in range(args.rounds):
            for contender in rotated(pair, number):
                print(f"[{number + 1}/{args.rounds}] {contender.name}", file=sys.stderr)
                samples[contender.name].append(measure(lab, contender, data))

    table, summary = [["", *samples, "Holdfast / Redis"]], {}
    for name, title in MEASURES.items():
        theirs, ours = ([sample[name] for sample in rounds] for rounds in samples.values())
        redis, holdfast, ratio = Figure.of(theirs), Figure.of(ours), Figure.of_ratios(ours, theirs)
        table.append([title, str(redis), str(holdfast), ratio.as_ratio()])
        summary[name] = {"redis": asdict(redis), "holdfast": asdict(holdfast), "ratio": asdict(ratio)}
    print(*(f"{name}: {fact}" for name, fact in facts.items()), "", as_text(table), "", sep="\n")
    print("Medians over the rounds, ± half the range. Ratios are taken round by round: median (least–most).")
    if sharers := [server.name for server in everyone if server.shares_cores]:
        print(f"These share a core with the client, which adds to the lag: {'; '.join(sharers)}.")
    if args.json:
        document = {"environment": facts, "summary": summary, "rounds": samples}
        args.json.write_text(json.dumps(document, indent=2) + "\n")


if __name__ == "__main__":
    run_main(main)
