"""Load that needs no model: a cache larger than `maxmemory`, and clients that come and go."""

import random
import socket
from typing import Any

from tests.server import HOST, Server

CACHE_DB = 1
CACHE_KEYS = 200_000
# A deadline either passes while the load is paused or outlasts the run, so both servers can be compared at rest.
BRIEF_MILLISECONDS_MAX = 1000
LASTING_MILLISECONDS = 30 * 86_400_000


class Cache:
    """Values of every type. Each key gets its deadline atomically, so all of them can be evicted."""

    def __init__(self, server: Server, seed: int) -> None:
        self.random = random.Random(seed)
        self.client = server.connect(db=CACHE_DB)

    def lifetime(self) -> int:
        brief = self.random.random() < 0.15
        return self.random.randint(1, BRIEF_MILLISECONDS_MAX) if brief else LASTING_MILLISECONDS

    def value(self) -> bytes:
        (size_max,) = self.random.choices((60, 1000, 16_000, 200_000), (600, 300, 100, 6))
        return self.random.randbytes(self.random.randint(1, size_max))

    def step(self) -> int:
        pipeline = self.strings() if self.random.random() < 0.6 else self.collection()
        count = len(pipeline)
        pipeline.execute()
        return count

    def strings(self) -> Any:
        pipeline = self.client.pipeline(transaction=False)
        for _ in range(self.random.choice((1, 10, 100))):
            key, other = (f"string:{int(CACHE_KEYS * self.random.random() ** 3)}" for _ in range(2))
            match self.random.randrange(10):
                case 0 | 1:
                    pipeline.get(key)
                case 2:
                    pipeline.mget(key, other)
                case 3:
                    pipeline.delete(key, other)
                case _:
                    pipeline.set(key, self.value(), px=self.lifetime())
        return pipeline

    def collection(self) -> Any:
        pipeline: Any = self.client.pipeline(transaction=True)
        kind = self.random.choice(("hash", "list", "set", "sorted", "stream", "count"))
        key = f"{kind}:{self.random.randrange(300)}"
        items = [str(self.random.randrange(2000)) for _ in range(self.random.choice((2, 10, 150)))]
        match kind:
            case "hash":
                pipeline.hset(key, mapping=dict.fromkeys(items, "x" * self.random.randrange(100)))
                pipeline.execute_command("HPEXPIRE", key, self.lifetime(), "FIELDS", 1, items[0])
            case "list":
                pipeline.lpush(key, *items).ltrim(key, 0, 1000).rpop(key)
            case "set":
                pipeline.sadd(key, *items).spop(key, 3)
            case "sorted":
                pipeline.zadd(key, {item: self.random.random() for item in items}).zpopmin(key)
            case "stream":
                pipeline.xadd(key, {"items": ",".join(items)}, maxlen=20)
            case _:
                pipeline.pfadd(key, *items)
        return pipeline.pexpire(key, self.lifetime())


class Visitors:
    """Connections that leave in a state which the server has to clean up."""

    def __init__(self, server: Server, seed: int) -> None:
        self.random = random.Random(seed)
        self.port = server.port

    def step(self) -> int:
        name = f"visitor:{self.random.getrandbits(64)}"
        last_words = self.random.choice(
            (
                f"BLPOP {name} {name}:other 0\r\n",
                f"XREAD BLOCK 0 STREAMS {name} $\r\n",
                f"SUBSCRIBE {name}\r\nPSUBSCRIBE {name}*\r\n",
                f"WATCH {name}\r\nMULTI\r\nGET {name}\r\n",
                f"HELLO 3\r\nCLIENT TRACKING ON BCAST PREFIX {name}\r\n",
                "ZRANGE ledger1:sorted 0 -1\r\n" * 20,
                "*2\r\n$3\r\nGET\r\n$100000\r\nunfinished",
            )
        )
        with socket.create_connection((HOST, self.port)) as link:
            link.sendall(f"CLIENT SETNAME {name}\r\n{last_words}".encode())
            link.recv(1)
        return 1


def empty_cache(server: Server) -> None:
    """Key by key: FLUSHDB would drop the tables, and with them anything that had leaked there."""
    with server.connect(db=CACHE_DB) as client:
        keys = list(client.scan_iter(count=5000))
        for start in range(0, len(keys), 1000):
            client.delete(*keys[start : start + 1000])
