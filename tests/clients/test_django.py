import pytest
from django.core.cache.backends.redis import RedisCache

from tests.server import wait_until


@pytest.fixture
def cache(server):
    return RedisCache(server.url, {})


def test_values_and_counters(cache):
    assert cache.add("user", {"name": "Zoë", "tags": {1, 2}})
    assert not cache.add("user", "other")
    assert cache.get("user") == {"name": "Zoë", "tags": {1, 2}}
    assert cache.get_or_set("visits", 40) == 40
    assert cache.incr("visits", 3) == 43
    assert cache.decr("visits") == 42
    assert cache.incr_version("visits") == 2
    assert (cache.get("visits"), cache.get("visits", version=2)) == (None, 42)


def test_many_keys(cache):
    pages = {f"page{number}": "x" * number for number in range(200)}
    cache.set_many(pages, timeout=600)
    assert cache.get_many([*pages, "absent"]) == pages
    cache.delete_many(list(pages)[1:])
    assert cache.get_many(pages) == {"page0": ""}
    cache.clear()
    assert not cache.has_key("page0")


def test_timeouts_outlive_a_crash(server, cache):
    cache.set_many({"brief": 1, "kept": 2}, timeout=600)
    assert cache.touch("kept", None)
    assert cache.touch("brief", 1)
    server.kill()
    server.start()
    wait_until("the key to expire", lambda: not cache.has_key("brief"))
    assert cache.get("kept") == 2
    assert server.call("TTL", cache.make_key("kept")) == -1
