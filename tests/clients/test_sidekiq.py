import pytest

from .programs import SOURCES
from .queue_crash import assert_no_job_is_lost

APP = SOURCES / "sidekiq_app.rb"
WORKERS = 4


@pytest.fixture(autouse=True)
def worker(programs):
    programs.start("sidekiq", "--require", APP, "--concurrency", str(WORKERS))


def test_schedules_retries_and_statistics(programs):
    programs.run("ruby", APP, "workflows")


def test_a_crash_loses_no_job(server, programs):
    assert_no_job_is_lost(server, programs, ("ruby", APP, "produce"), hold_workers=WORKERS)
