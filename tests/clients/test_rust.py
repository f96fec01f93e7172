import pytest

from .programs import INSTALLED


@pytest.mark.parametrize("protocol", ["resp2", "resp3"])
def test_redis_crate(programs, protocol):
    programs.run(INSTALLED / "rust" / "target" / "debug" / "redis-crate-test", protocol)
