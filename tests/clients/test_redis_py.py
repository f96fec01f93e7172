import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio
from redis.cache import CacheConfig

from tests.server import wait_until

KEYS = [f"key{number}" for number in range(500)]


@pytest.fixture(params=[2, 3], ids=["RESP2", "RESP3"])
def protocol(request):
    return request.param


@pytest.fixture
def client(server, protocol):
    with redis.Redis.from_url(server.url, protocol=protocol, decode_responses=True) as client:
        yield client


def in_threads(work):
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(work) for _ in range(100)]:
            future.result()


def test_types(client):
    client.hset("hash", mapping={"a": 1, "b": 2})
    assert client.hgetall("hash") == {"a": "1", "b": "2"}
    assert client.hexpire("hash", 600, "a", "absent") == [1, -2]
    client.zadd("sorted", {"a": 1.5, "b": float("inf")})
    assert list(map(tuple, client.zrange("sorted", 0, -1, withscores=True))) == [
        ("a", 1.5),
        ("b", float("inf")),
    ]
    client.xgroup_create("stream", "group", mkstream=True)
    entry = client.xadd("stream", {"a": 1})
    client.xreadgroup("group", "reader", {"stream": ">"})
    assert client.xpending("stream", "group")["min"] == entry
    with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
        client.incr("hash")


@pytest.mark.parametrize("transaction", [False, True])
def test_pipeline(client, transaction):
    pipeline = client.pipeline(transaction)
    for key in KEYS:
        pipeline.set(key, key).get(key)
    assert pipeline.execute() == [reply for key in KEYS for reply in (True, key)]
    assert set(client.scan_iter()) == set(KEYS)


def test_a_lock_excludes(client):
    def increment():
        with client.lock("lock", timeout=60, sleep=0.001) as lock:
            client.set("count", int(client.get("count") or 0) + 1)
            assert lock.extend(60)

    in_threads(increment)
    assert client.get("count") == "100"


def test_a_lock_outlives_a_crash(server, client):
    lock = client.lock("lock", timeout=600)
    assert lock.acquire()
    server.kill()
    server.start()
    assert not client.lock("lock").acquire(blocking=False)
    lock.release()
    assert client.lock("lock").acquire(blocking=False)


def test_watch_retries(client):
    def increment(pipeline):
        count = int(pipeline.get("count") or 0) + 1
        pipeline.multi()
        pipeline.mset({"count": count, "copy": count})

    in_threads(lambda: client.transaction(increment, "count"))
    assert client.mget("count", "copy") == ["100", "100"]


def test_publish(client):
    with client.pubsub() as subscriber:
        subscriber.psubscribe("news.*")
        assert subscriber.get_message(timeout=60)["type"] == "psubscribe"
        assert client.publish("news.today", "hello") == 1
        assert subscriber.get_message(timeout=60)["data"] == "hello"


def test_client_side_cache(server):
    with server.connect(protocol=3, cache_config=CacheConfig()) as client:
        server.call("SET", "key", "old")
        assert [client.get("key"), client.get("key")] == [b"old", b"old"]
        assert server.call("INFO", "commandstats")["cmdstat_get"]["calls"] == 1
        server.call("SET", "key", "new")
        wait_until("the invalidation", lambda: client.get("key") == b"new")


def test_asyncio(server, protocol):
    async def hand_over():
        async with redis.asyncio.Redis.from_url(server.url, protocol=protocol) as client:
            return await asyncio.gather(client.blpop(["first", "second"], 3), client.rpush("second", "job"))

    popped, _ = asyncio.run(hand_over())
    assert tuple(popped) == (b"second", b"job")
