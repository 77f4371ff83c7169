import os

import pytest

from ato_advisor.workers import cores, on_cores


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_together_take_no_more_threads_than_there_are_cores_but_one_each(workers):
    with on_cores(workers) as pool:
        share = pool.submit(cores).result()
    assert share == max(cores() // workers, 1) <= os.cpu_count()
