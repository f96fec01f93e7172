import pytest

from .programs import INSTALLED
from .queue_crash import assert_no_job_is_lost

NODE = INSTALLED / "node"


@pytest.mark.parametrize("protocol", ["2", "3"])
@pytest.mark.parametrize("client", ["node-redis", "ioredis"])
def test_client(programs, client, protocol):
    programs.run("node", NODE / f"{client}.js", protocol)


def test_bullmq_delays_retries_and_flows(programs):
    programs.run("node", NODE / "bullmq.js", "workflows")


def test_a_crash_loses_no_bullmq_job(server, programs):
    programs.start("node", NODE / "bullmq.js", "work")
    assert_no_job_is_lost(server, programs, ("node", NODE / "bullmq.js", "produce"))
