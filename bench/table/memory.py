"""Resident bytes per key: how much a fresh server grows when commands fill it."""

import random
import time
from collections.abc import Callable

from ..datasets import VALUE_BYTES, Commands, Dataset, Names, per_key, strings, twelve_byte_names
from ..lab import Lab, fill
from ..model import Contender
from ..resident import PAGE_BYTES, own_bytes
from .experiment import ONE_CORE, Experiment, Outcome, scaled

ELEMENTS = 10
# For a table to finish growing, and for an allocator to hand back what it will.
SETTLE_SECONDS = 0.5


def words(chance: random.Random) -> list[bytes]:
    return [chance.randbytes(8).hex().encode() for _ in range(ELEMENTS)]


def small_hash(key: bytes, chance: random.Random) -> Commands:
    yield [b"HSET", key, *(word for n, value in enumerate(words(chance)) for word in (b"field%d" % n, value))]


def small_set(key: bytes, chance: random.Random) -> Commands:
    yield [b"SADD", key, *words(chance)]


def small_sorted_set(key: bytes, chance: random.Random) -> Commands:
    yield [
        b"ZADD",
        key,
        *(word for member in words(chance) for word in (b"%d" % chance.getrandbits(20), member)),
    ]


def expiring(key: bytes, chance: random.Random) -> Commands:
    yield [b"SET", key, chance.randbytes(VALUE_BYTES), b"EX", b"%d" % (86_400 + chance.getrandbits(16))]


def footprint(name: str, keys: int, dataset: Callable[[Names], Dataset]) -> Experiment:
    def run(lab: Lab, contender: Contender) -> Outcome:
        data = dataset(twelve_byte_names(scaled(lab, keys)))
        with lab.serving(contender, None) as server:
            empty = own_bytes(server)
            fill(server, data)
            time.sleep(SETTLE_SECONDS)
            growth = max(PAGE_BYTES, own_bytes(server) - empty)
        return Outcome({"bytes_per_key": growth / data.keys, "empty_bytes": empty})

    return Experiment(f"memory-{name}", ONE_CORE, run)


FOOTPRINTS = {
    "4 million strings": footprint("strings", 4_000_000, strings),
    f"hashes of {ELEMENTS}": footprint(
        "hashes", 1_000_000, lambda names: per_key("hashes", names, small_hash)
    ),
    f"sets of {ELEMENTS}": footprint("sets", 1_000_000, lambda names: per_key("sets", names, small_set)),
    f"sorted sets of {ELEMENTS}": footprint(
        "zsets", 1_000_000, lambda names: per_key("zsets", names, small_sorted_set)
    ),
    "strings with a TTL": footprint("ttl", 1_000_000, lambda names: per_key("ttl", names, expiring)),
}
