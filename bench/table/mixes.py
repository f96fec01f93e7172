"""The other types and commands under memtier. Each mix leaves the data about the size that it found it.

memtier puts a fresh random name in place of each `__key__`, so that word serves for fields, members and scores too.
"""

import hashlib
import math
import random
import select
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from threading import Event

from ..datasets import VALUE_BYTES, Commands, Dataset, Names, memtier_names, per_key, strings
from ..lab import Lab
from ..link import Link
from ..model import BenchError, Contender
from ..server import Server
from .experiment import BOTH_WIDTHS, Experiment, Outcome, scaled

ELEMENTS = 1_000_000
SUBSCRIBERS = 4

# Queues one job and takes the oldest, with the bookkeeping that a job library does.
JOB_SCRIPT = b"""
local id = redis.call('INCR', 'job:id')
redis.call('HSET', 'job:' .. id, 'data', ARGV[1], 'state', 'waiting')
if redis.call('LPUSH', KEYS[1], id) < 10 then return id end
local job = 'job:' .. redis.call('RPOP', KEYS[1])
local data = redis.call('HGET', job, 'data')
redis.call('DEL', job)
return data
"""


@dataclass(frozen=True)
class Mix:
    name: str
    title: str
    data: Callable[[Lab], Dataset]
    # None at all is SET and GET.
    commands: tuple[str, ...] = ()
    depths: tuple[int, ...] = (1, 32)
    has_subscribers: bool = False


def collections(
    kind: str, fill: Callable[[bytes, Names, random.Random], Commands]
) -> Callable[[Lab], Dataset]:
    """A thousand keys of a thousand elements. Names are bare numbers, so that one can be a score."""

    def data(lab: Lab) -> Dataset:
        names = Names("", 1, math.isqrt(scaled(lab, ELEMENTS)))
        return per_key(kind, names, lambda key, chance: fill(key, names, chance))

    return data


def values(count: int, value_bytes: int = VALUE_BYTES) -> Callable[[Lab], Dataset]:
    return lambda lab: strings(memtier_names(scaled(lab, count)), value_bytes)


def fill_hash(key: bytes, names: Names, chance: random.Random) -> Commands:
    yield [b"HSET", key, *(word for name in names for word in (b"f" + name, chance.randbytes(VALUE_BYTES)))]


def fill_list(key: bytes, names: Names, chance: random.Random) -> Commands:
    yield [b"RPUSH", key, *(chance.randbytes(VALUE_BYTES) for _ in names)]


def fill_set(key: bytes, names: Names, chance: random.Random) -> Commands:
    """Half full, which is where equal numbers of SADD and SREM keep it."""
    yield [b"SADD", key, b"m1", *(b"m" + name for name in names if chance.random() < 0.5)]


def fill_sorted_set(key: bytes, names: Names, chance: random.Random) -> Commands:
    yield [b"ZADD", key, *(word for name in names for word in (names.pick(chance), b"m" + name))]


def fill_stream(key: bytes, names: Names, chance: random.Random) -> Commands:
    return ([b"XADD", key, b"*", b"f", chance.randbytes(VALUE_BYTES)] for _ in names)


def fill_queue(key: bytes, names: Names, chance: random.Random) -> Commands:
    return ([b"EVAL", JOB_SCRIPT, b"1", key, chance.randbytes(VALUE_BYTES)] for _ in range(10))


def job_queues(lab: Lab) -> Dataset:
    """Each queue holds nine jobs, and one key counts them all."""
    queues = collections("queues", fill_queue)(lab)
    return Dataset(queues.kind, queues.names, queues.commands, other_keys=9 * queues.keys + 1)


MIXES = (
    Mix(
        "hash",
        "HSET, HGET",
        collections("hashes", fill_hash),
        ("HSET __key__ f__key__ __data__", "HGET __key__ f__key__"),
    ),
    Mix("list", "LPUSH, RPOP", collections("lists", fill_list), ("LPUSH __key__ __data__", "RPOP __key__")),
    Mix(
        "set",
        "SADD, SREM, SISMEMBER",
        collections("sets", fill_set),
        tuple(f"{verb} __key__ m__key__" for verb in ("SADD", "SISMEMBER", "SREM", "SISMEMBER")),
    ),
    Mix(
        "zset",
        "ZADD, ZRANGE of 10",
        collections("sorted-sets", fill_sorted_set),
        ("ZADD __key__ __key__ m__key__", "ZRANGE __key__ 0 9"),
    ),
    Mix(
        "stream",
        "XADD, XREVRANGE of 10",
        collections("streams", fill_stream),
        ("XADD __key__ MAXLEN ~ 1000 * f __data__", "XREVRANGE __key__ + - COUNT 10"),
    ),
    Mix("mget", "MGET of 10", values(ELEMENTS), ("MGET" + " __key__" * 10,)),
    Mix(
        "exec",
        "MULTI, SET, GET, EXEC",
        values(ELEMENTS),
        ("MULTI", "SET __key__ __data__", "GET __key__", "EXEC"),
    ),
    Mix(
        "script",
        "Job-queue script",
        job_queues,
        (f"EVALSHA {hashlib.sha1(JOB_SCRIPT).hexdigest()} 1 __key__ __data__",),
    ),
    Mix(
        "pubsub", f"PUBLISH to {SUBSCRIBERS}", values(10), ("PUBLISH channel __data__",), has_subscribers=True
    ),
    Mix("1kb", "SET, GET of 1 KB", values(200_000, 1000)),
    # At a depth of 32 there would be 160 MB in flight.
    Mix("100kb", "SET, GET of 100 KB", values(2000, 100_000), depths=(1, 4)),
)


@contextmanager
def subscribed(server: Server) -> Iterator[Callable[[], None]]:
    """Subscribers that read all they are sent. Gives a function that waits until they have."""
    last_word, stop = b"end of the run\r\n", Event()

    def drain() -> None:
        while not stop.is_set():
            for connection in select.select(list(tails), [], [], 0.05)[0]:
                if not (received := connection.recv(1 << 20)):
                    raise BenchError(f"{server.name} dropped a subscriber")
                tails[connection] = (tails[connection] + received[-100:])[-100:]
            # Reading in larger pieces leaves the core to memtier.
            time.sleep(0.001)

    def settle() -> None:
        with Link(server.port) as link:
            if int(link.call(b"PUBLISH", b"channel", last_word.rstrip())) != SUBSCRIBERS:
                raise BenchError(f"{server.name} dropped a subscriber")
        server.wait_until("deliver", lambda: all(tail.endswith(last_word) for tail in tails.values()))

    with ExitStack() as stack:
        links = [stack.enter_context(Link(server.port)) for _ in range(SUBSCRIBERS)]
        for link in links:
            link.call(b"SUBSCRIBE", b"channel")
        tails = {link.socket: b"" for link in links}
        draining = stack.enter_context(ThreadPoolExecutor(1)).submit(drain)
        stack.callback(stop.set)
        yield settle
    draining.result()


def experiment(mix: Mix) -> Experiment:
    def run(lab: Lab, contender: Contender) -> Outcome:
        data, figures = mix.data(lab), {}
        memtier = lab.memtier(data, lab.args.mix_seconds)
        with lab.serving(contender, data, {"client-output-buffer-limit": "pubsub 0 0 0"}) as server:
            with Link(server.port) as link:
                link.call(b"SCRIPT", b"LOAD", JOB_SCRIPT)
            with subscribed(server) if mix.has_subscribers else nullcontext(lambda: None) as settle:
                for depth in mix.depths:
                    sample = memtier.measure(server, depth, mix.commands, settle)
                    figures[f"cpu_us@{depth}"] = 1e6 / sample.requests_per_cpu_second
                    figures[f"requests_per_second@{depth}"] = sample.requests_per_second
        return Outcome(figures)

    return Experiment(mix.name, BOTH_WIDTHS, run)
