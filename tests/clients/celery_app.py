"""Celery's tasks. Run as a program with `produce` or `workflows`."""

import itertools
import os
import sys
import time
from pathlib import Path

from celery import Celery, chord
from kombu.exceptions import OperationalError

app = Celery("jobs", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=1)


def record(name, number):
    with Path(name).open("a") as file:
        file.write(f"{number}\n")


@app.task(name="numbered", ignore_result=True)
def numbered(number):
    if Path("hold").exists():
        record("held", number)
    while Path("hold").exists():
        time.sleep(0.02)
    record("done", number)


@app.task(name="square")
def square(number):
    return number * number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="third_time_lucky", bind=True)
def third_time_lucky(task):
    if task.request.retries < 2:
        raise task.retry(countdown=0.05)
    return task.request.retries


def produce():
    for number in itertools.count():
        try:
            numbered.delay(number)
        except OperationalError:
            continue
        record("acknowledged", number)
        time.sleep(0.01)


def workflows():
    assert (square.s(3) | square.s()).delay().get() == 81
    assert chord(square.s(number) for number in range(10))(total.s()).get() == 285
    assert third_time_lucky.delay().get() == 2
    assert square.apply_async((5,), countdown=0.2, priority=6).get() == 25
    assert len(app.control.ping(limit=1, timeout=30)) == 1


if __name__ == "__main__":
    {"produce": produce, "workflows": workflows}[sys.argv[1]]()
