"""Measures Holdfast and Redis as bounded caches: `python3 -m bench.cache --help`.

`resident` writes ten times maxmemory in mixed sizes and reports the peak of resident memory.
`hits` runs a Zipf load that stores each key it misses, with both servers held to one resident size.
"""

import argparse
import functools
import itertools
import os
import random
import tempfile
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .lab import run_main
from .link import Link
from .model import Contender
from .resident import own_bytes, own_peak_bytes
from .server import Server, running

MEGABYTE = 1 << 20
FILLER = random.Random(0).randbytes(MEGABYTE)
ZIPF_EXPONENT = 0.99
BATCH_KEYS = 1000
# A key's value has one of these sizes.
VALUE_BYTES = range(50, 550)


def store(link: Link, sizes: dict[int, int]) -> None:
    pairs = ((b"key:%d" % key, FILLER[:size]) for key, size in sizes.items())
    link.call(b"MSET", *itertools.chain.from_iterable(pairs))


def missing(link: Link, keys: Sequence[int]) -> list[int]:
    link.send(b"MGET", *(b"key:%d" % key for key in keys))
    return [key for key, value in zip(keys, link.receive_array(), strict=True) if not value]


@contextmanager
def cache(contender: Contender, policy: str, limit: int) -> Iterator[tuple[Server, list[Link]]]:
    """A server, and enough connections to reach each of a few cores."""
    settings = {"save": "", "maxmemory-policy": policy, "maxmemory": str(limit)}
    with running(contender, settings, Path(tempfile.gettempdir())) as server, ExitStack() as stack:
        yield server, [stack.enter_context(Link(server.port)) for _ in range(4)]


def info(server: Server, field: str) -> int:
    return int(server.info("default")[field])


def resident(contender: Contender, limit: int, saves: bool) -> str:
    """Sizes run from 16 bytes to 128 KiB, evenly on a logarithmic scale. Redis's forked child is not counted."""
    chance, keys, written = random.Random(1), itertools.count(), 0
    with cache(contender, "allkeys-lru", limit) as (server, links):
        for batch, link in enumerate(itertools.cycle(links)):
            sizes = {next(keys): int(2 ** chance.uniform(4, 17)) for _ in range(64)}
            store(link, sizes)
            if (written := written + sum(sizes.values())) > 10 * limit:
                break
            if saves and batch % 16 == 0 and not info(server, "rdb_bgsave_in_progress"):
                server.call("BGSAVE")
        peak, count = own_peak_bytes(server) / limit, info(server, "rdb_saves")
        return f"peak resident {peak:.3f} x maxmemory, {server.call('DBSIZE')} keys kept, {count} snapshots"


@functools.cache
def zipf_batches(population: int) -> list[Sequence[int]]:
    """Three reads for each key, on average."""
    weights = list(itertools.accumulate(rank**-ZIPF_EXPONENT for rank in range(1, population + 1)))
    chance = random.Random(2)
    return [
        array("I", chance.choices(range(population), cum_weights=weights, k=BATCH_KEYS))
        for _ in range(3 * population // BATCH_KEYS)
    ]


def hits(contender: Contender, policy: str, population: int, size: int) -> tuple[str, int]:
    """The first two thirds of the load warm the cache, and raise maxmemory until the resident size is met.

    Also returns the resident size at the end, which may be a little more.
    """
    batches = zipf_batches(population)
    warming, limit, evicted, misses = 2 * len(batches) // 3, size * 7 // 10, 0, 0
    with cache(contender, policy, limit) as (server, links):
        for number, (keys, link) in enumerate(zip(batches, itertools.cycle(links), strict=False)):
            absent = missing(link, keys)
            if absent:
                store(link, {key: VALUE_BYTES[key * 7919 % len(VALUE_BYTES)] for key in absent})
            if number >= warming:
                misses += len(absent)
            elif number % 20 == 0 and info(server, "evicted_keys") > evicted:
                limit += max(0, size - own_bytes(server)) // 2
                server.call(f"CONFIG SET maxmemory {limit}")
                evicted = info(server, "evicted_keys")
        rate = 1 - misses / ((len(batches) - warming) * BATCH_KEYS)
        held, kept = own_bytes(server), server.call("DBSIZE")
        return f"hit rate {rate:.2%} at {held / MEGABYTE:.1f} MiB resident, {kept} keys kept", held


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["resident", "hits"])
    parser.add_argument("--holdfast", type=Path, default="target/release/holdfast")
    parser.add_argument("--redis", type=Path, default="redis-server")
    parser.add_argument("--megabytes", type=int, default=256, help="maxmemory, or the resident size")
    parser.add_argument("--shards", default="2")
    options = parser.parse_args()
    cores, size = tuple(os.sched_getaffinity(0)), options.megabytes * MEGABYTE
    contenders = [
        Contender("Holdfast", options.holdfast, ("--shards", options.shards), cores, cores),
        Contender("Redis", options.redis, (), cores, cores),
    ]
    if options.measure == "resident":
        for contender, saves in itertools.product(contenders, [False, True]):
            print(f"{contender.name}: {resident(contender, size, saves)}", flush=True)
        return
    population = 5 * size // VALUE_BYTES[len(VALUE_BYTES) // 2]
    for policy in ["allkeys-lfu", "allkeys-lru"]:
        # Redis gets what Holdfast ended with, so that an overshoot is never in Holdfast's favour.
        held = size
        for contender in contenders:
            report, held = hits(contender, policy, population, held)
            print(f"{contender.name}, {policy}: {report}", flush=True)


if __name__ == "__main__":
    run_main(main)
