"""The thread pool."""

import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest

from or3d.runtime.kernels import threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "_threads", 2)


def test_results_come_in_order_and_an_error_comes_through():
    assert threads.run_all([lambda k=k: k * k for k in range(50)]) == [k * k for k in range(50)]
    with pytest.raises(ZeroDivisionError):
        threads.run_all([lambda: 1, lambda: 1 / 0, lambda: 2])


def test_a_call_within_a_task_keeps_nothing_alive():
    both_running = threading.Barrier(2, timeout=30)

    def outer():
        both_running.wait()
        array = np.ones(3)
        alive = weakref.ref(array)
        assert threads.run_all([array.sum, array.max]) == [3, 1]
        del array
        freed = alive() is None
        both_running.wait()
        return freed

    assert threads.run_all([outer, outer]) == [True, True]


@pytest.mark.slow
def test_set_up_compiles_every_kernel_that_a_large_design_needs():
    script = """if True:
        import gc
        from numba.core.dispatcher import Dispatcher
        from or3d.placer import flow
        from or3d.model.sample import sample_problem
        from or3d.placer.place.coarse import LEAST_CELLS
        from or3d.settings import Settings
        from or3d.model.stage.journal import Journal

        def compiled():
            kernels = [each for each in gc.get_objects() if type(each).__base__ is Dispatcher]
            return {(each.__name__, types) for each in kernels for types in each.signatures}

        flow.warm_up()
        before = compiled()
        flow.place(sample_problem(0, LEAST_CELLS + 100), Settings(effort="fast"), Journal())
        assert before and not compiled() - before, compiled() - before
    """
    subprocess.run([sys.executable, "-c", script], check=True)
