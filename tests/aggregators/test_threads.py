"""Work that is shared among threads."""

from types import SimpleNamespace

import pytest

from flexmarket import threads
from flexmarket.threads import on_all_cores


@pytest.fixture(autouse=True, params=[1, 2, 5])
def thread_count(request, monkeypatch):
    monkeypatch.setattr(threads, "config", SimpleNamespace(NUMBA_NUM_THREADS=request.param))


def test_results_come_in_order_also_where_the_work_shares_itself_out():
    def row(n):
        return on_all_cores(lambda k: n * k, range(n))

    assert on_all_cores(row, range(30)) == [[n * k for k in range(n)] for n in range(30)]


@pytest.mark.parametrize("failing", [0, 1, 19])
def test_an_error_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda n: 1 / (n - failing), range(20))
