import sys

import pytest

from .queue_crash import assert_no_job_is_lost

APP = "tests.clients.celery_app"
WORKERS = 2


@pytest.fixture(autouse=True)
def worker(programs):
    options = (f"--concurrency={WORKERS}", "--without-mingle")
    programs.start(sys.executable, "-m", "celery", "--quiet", "--app", APP, "worker", *options)


def test_chains_chords_retries_and_remote_control(programs):
    programs.run(sys.executable, "-m", APP, "workflows")


def test_a_crash_loses_no_job(server, programs):
    assert_no_job_is_lost(server, programs, (sys.executable, "-m", APP, "produce"), hold_workers=WORKERS)
