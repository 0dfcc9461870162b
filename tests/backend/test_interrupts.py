"""Signals and a lack of memory within a kernel, on a small library of kernels that never end by themselves."""

import ctypes
import os
import signal
import threading

import numpy as np
import pytest
from commands import ROOT, run

from hpcparticles.backend import CpuBackend, Exports, cpu, declarations, exports, threads

SOURCE = """
#include "backend/portable.h"

namespace trial {

enum Column { FIRST, THIRD = 2 };
enum class Fate { KEPT, LOST };
constexpr double WHOLE_REAL = 2;
constexpr i64 WIDE = (1LL << 60) + 1;
EXPORT(FIRST, THIRD, Fate::LOST, WHOLE_REAL, WIDE);

FORMULA i64 scratch_size(i32 count, double share) { return i64(count * share); }

KERNEL many_items(Work work, i64* visits) {
    for (i64 item : work) work.add(visits, item & 1);
}
KERNEL long_item(Work work, i64* visits) {
    for (i64 item : work)
        while (!work.interrupted()) work.add(visits, item + 1);
}
KERNEL no_memory(Work work, i64* visits) {
    for (i64 item : work)
        if (item == *visits) work.report_no_memory();
}
KERNEL floors(Work work, const double* values, i64* indices) {
    for (i64 item : work) indices[item] = floor_index(values[item]);
}

}
"""


@pytest.fixture(scope="module", autouse=True)
def trial_library(tmp_path_factory):
    path = tmp_path_factory.mktemp("kernels") / "trial.so"
    path.with_suffix(".cpp").write_text(SOURCE)
    flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{ROOT / 'hpcparticles'}"]
    run(["c++", *flags, path.with_suffix(".cpp"), "-o", path])
    cpu.supported_levels()  # from the real library
    with pytest.MonkeyPatch.context() as patch:
        for module in (declarations, exports):
            patch.setattr(module, "kernel_source", lambda subpackage: SOURCE)
        for module in (cpu, exports):
            patch.setattr(module, "kernel_library", lambda subpackage, level: ctypes.CDLL(str(path)))
        yield


def interrupt_once_running(visits):
    def watch():
        while not visits[0]:
            os.sched_yield()
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=watch).start()


@pytest.fixture
def ctrl_c_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.timeout(60, method="thread")
@pytest.mark.parametrize(("kernel", "items"), [("many_items", 1 << 60), ("long_item", 2)])
@pytest.mark.parametrize(("thread_count", "blocks"), [(1, 1), (2, 1), (2, 5)])
def test_ctrl_c_stops_a_launch_that_would_never_end(ctrl_c_raises, kernel, items, thread_count, blocks):
    backend, visits = CpuBackend(thread_count), np.zeros(1, np.int64)
    interrupt_once_running(visits)
    with pytest.raises(KeyboardInterrupt):
        backend.map(lambda _: backend.launch(f"trial.{kernel}", items, visits), range(blocks))
    visits[0] = 0
    backend.launch("trial.many_items", 100_000, visits)
    assert visits[0] == 50_000


@pytest.mark.parametrize("thread_count", [1, 2])
def test_a_kernel_without_memory_raises(thread_count):
    with pytest.raises(MemoryError, match="no_memory"):
        CpuBackend(thread_count).launch("trial.no_memory", 1000, np.array([999]))


def test_a_thread_that_cannot_start_raises(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_idle_workers", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(MemoryError, match="fewer threads"):
        CpuBackend(2).map(abs, [1, 2])


def test_calls_with_any_thread_counts_share_one_pool():
    before = threading.active_count()
    for count in range(2, 9):
        assert CpuBackend(count).map(abs, range(-20, 0)) == list(range(20, 0, -1))
    assert threading.active_count() <= before + 8


def test_python_reads_constants_and_formulas():
    found = Exports("trial")
    assert (found.FIRST, found.THIRD, found.LOST, found.WIDE) == (0, 2, 1, (1 << 60) + 1)
    assert repr(found.WHOLE_REAL) == "2.0"
    assert found.scratch_size(10, 0.75) == 7
    assert not hasattr(found, "KEPT")


def test_floor_index_saturates():
    values = np.array([-1.5, -1, -0.0, 2.5, 2.0**53, 1e300, np.inf, -np.inf, np.nan])
    indices = np.empty(len(values), np.int64)
    CpuBackend().launch("trial.floors", len(values), values, indices)
    assert indices.tolist() == [-2, -1, 0, 2, 1 << 53, 1 << 60, 1 << 60, -1 << 60, -1 << 60]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.timeout(60, method="thread")
def test_ctrl_c_abandons_a_long_fft(ctrl_c_raises, monkeypatch, workers):
    """The stand-in for the library's call ends only once its caller has gone."""
    gone, calls = threading.Event(), []

    def endless(array, overwrite_x, **options):
        calls.append((threading.current_thread(), overwrite_x))
        if array[0]:
            os.kill(os.getpid(), signal.SIGINT)
        gone.wait()

    monkeypatch.setattr("scipy.fft.fft", endless)
    backend = CpuBackend(workers)
    lines = [np.broadcast_to(first, threads.LONG_CALL_ENTRIES) for first in (1, 0)]
    with pytest.raises(KeyboardInterrupt):
        backend.map(lambda line: backend.fft("fft", line, overwrite_x=True), lines)
    gone.set()
    assert all(thread is not threading.main_thread() and not overwrites for thread, overwrites in calls)


def test_a_long_call_gives_its_value_or_its_error():
    assert threads.interruptibly(lambda: 7, threads.LONG_CALL_ENTRIES) == 7
    with pytest.raises(ZeroDivisionError):
        threads.interruptibly(lambda: 1 // 0, threads.LONG_CALL_ENTRIES)
