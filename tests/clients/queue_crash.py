"""Kills the server under a job queue. Producer and worker run on, and must reconnect by themselves.

The producer adds numbered jobs without end, and appends to `acknowledged` each number that the queue confirmed.
A job appends its number to `done`. While the file `hold` exists, it first appends to `held` and waits.
"""

from tests.server import wait_until

JOBS_PER_PHASE = 100


def assert_no_job_is_lost(server, programs, producer_command, hold_workers=0):
    """`hold_workers` keeps that many workers inside a job during the kill.

    It is for queues that fetch with BRPOP: on any server, they lose a job whose reply a crash cuts off.
    """

    def wait_for_more(name):
        count = len(programs.records(name)) + JOBS_PER_PHASE
        wait_until(f"{count} jobs to be {name}", lambda: len(programs.records(name)) >= count)

    def unfinished():
        return programs.records("acknowledged") - programs.records("done")

    producer = programs.start(*producer_command)
    wait_for_more("done")
    hold = programs.directory / "hold"
    if hold_workers:
        hold.touch()
        wait_until("the workers to be held", lambda: len(programs.records("held")) == hold_workers)
        wait_for_more("acknowledged")
    wait_until("a backlog", lambda: len(unfinished()) >= JOBS_PER_PHASE)

    server.kill()
    at_stake = unfinished()
    server.start()
    hold.unlink(missing_ok=True)

    wait_for_more("acknowledged")
    programs.stop(producer)
    assert at_stake
    try:
        wait_until("the jobs to be done", lambda: not unfinished())
    except TimeoutError:
        raise AssertionError(f"acknowledged jobs never ran: {sorted(map(int, unfinished()))}") from None
