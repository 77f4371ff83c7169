import os
import threading

import pytest

from ato_advisor.runtime.workers import cores, in_threads, on_cores
from tests.support.disk import run_on_a_full_disk


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_together_take_no_more_threads_than_there_are_cores_but_one_each(workers):
    with on_cores(workers) as pool:
        share = pool.submit(cores).result()
    assert share == max(cores() // workers, 1) <= os.cpu_count()


def test_threads_work_side_by_side_and_answer_in_the_order_of_the_cases(monkeypatch):
    monkeypatch.setattr("ato_advisor.runtime.workers.cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)
    assert in_threads(lambda n: (both.wait(), n * n)[1], range(6)) == [0, 1, 4, 9, 16, 25]
    with pytest.raises(IndexError, match="string"):
        in_threads(lambda case: case[0], ["a", "", [], "b"])


def test_jobs_are_done_where_no_semaphore_can_be_made():
    code = (
        "from ato_advisor.runtime import workers\n"
        "with workers.on_cores(2) as pool: print(*pool.map(abs, [-1, -2]), *workers.in_threads(abs, [-3, -4]))"
    )
    assert run_on_a_full_disk(code) == "1 2 3 4\n"
