"""Work beside the caller's: the same values, errors and stages with any number of threads."""

import threading
import time

import pytest

import napari_slmm as slmm
from napari_slmm.core import progress, threads


@pytest.fixture(params=[1, 3], autouse=True)
def count(request, monkeypatch):
    monkeypatch.setattr(threads, "_count", request.param)


def test_values_come_in_their_order():
    def slow_at_first(number):
        time.sleep(0.02 * (number == 0))
        return number**2

    assert threads.in_parallel(slow_at_first, range(9)) == [n**2 for n in range(9)]


def test_an_error_is_raised_only_for_whoever_asks():
    with threads.beside(int, "unwanted"):
        pass
    with threads.beside(int, "wanted") as value, pytest.raises(ValueError, match="wanted"):
        value()


def test_stages_are_heard_on_the_callers_thread_even_if_they_have_ended():
    heard = []

    def work():
        for stage in ("one", "two"):
            progress.report(stage)

    def listen(now):
        heard.append((now.stage, threading.get_ident()))

    with progress.reporting_to(listen), threads.beside(work) as value:
        time.sleep(0.05)
        value()
    assert list(dict.fromkeys(heard)) == [(one, threading.get_ident()) for one in ("one", "two")]


def test_cancelling_the_caller_stops_the_work():
    def endless():
        while True:
            progress.report("Working")
            time.sleep(0.001)

    def cancel(now):
        raise slmm.Cancelled

    with (
        pytest.raises(slmm.Cancelled),
        progress.reporting_to(cancel),
        threads.beside(endless) as value,
    ):
        value()
    assert not [one for one in threading.enumerate() if one.name.startswith("slmm-beside")]
