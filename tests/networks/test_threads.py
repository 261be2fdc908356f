"""The kernels' shares run on torch's own threads."""

import threading

import pytest
import torch

from eegtl.networks.fast import threads


@pytest.fixture(autouse=True)
def two_threads():
    if threads._start_team() is None:
        pytest.skip("this torch has no OpenMP library with GNU's entry points")
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_shares_run_at_once_and_leave_no_thread_that_would_prevent_a_fork():
    both, done, before = threading.Barrier(2, timeout=60), [], threading.active_count()

    def work(share):
        both.wait()
        done.append(share)

    threads.in_parallel(work, 4)
    assert sorted(done) == [0, 1, 2, 3]
    assert threading.active_count() == before


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_in_a_share_reaches_the_caller(error):
    def work(share):
        if share == 1:
            raise error

    with pytest.raises(error):
        threads.in_parallel(work, 2)


def test_torchs_limit_holds_and_small_work_stays_on_one_thread():
    assert [threads.threads_for(n) for n in (0, 1000, 10**9)] == [1, 1, 2]
    torch.set_num_threads(1)
    assert threads.threads_for(10**9) == 1
