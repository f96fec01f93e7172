"""Counts through redis-py's Sentinel client until standard input closes, and prints each result.

Arguments: the Sentinels' ports. A line is the count and the port of the primary that gave it.
"""

import select
import sys
import time

from redis.exceptions import RedisError  # type: ignore[import-untyped,import-not-found,unused-ignore]
from redis.sentinel import Sentinel  # type: ignore[import-untyped,import-not-found,unused-ignore]

sentinels = Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]], socket_timeout=2)
primary = sentinels.master_for("cache", socket_timeout=2)
while not select.select([sys.stdin], [], [], 0.002)[0]:
    try:
        count, (_, port) = primary.incr("count"), primary.connection_pool.master_address
        print(count, port, flush=True)
    except RedisError:
        time.sleep(0.05)
