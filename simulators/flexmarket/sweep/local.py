"""A cluster on this machine, kept by a process of its own.

That keeps Dask's logs out of the terminal, and Ctrl-C away from Dask. The process waits on a pipe
from the sweep. However the sweep ends, the pipe closes, and the cluster ends too.
"""

from __future__ import annotations

import asyncio
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import LocalCluster

from flexmarket.errors import FlexmarketError

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # A long solve may keep a worker from answering; here a dead one is noticed without that.
    "distributed.scheduler.worker-ttl": None,
}


@contextmanager
def local_cluster(workers: int | None, runs: int) -> Iterator[str]:
    """Yields the scheduler's address."""
    workers = min(workers or CPU_COUNT, runs)
    threads = dict.fromkeys(_THREAD_LIMITS, str(max(CPU_COUNT // workers, 1)))
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(
            # -P: a user's own random.py in the working folder must not be imported.
            [sys.executable, "-P", "-m", __name__, str(workers)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            # The variable does the same for the processes that Dask starts.
            env=os.environ | threads | {"PYTHONSAFEPATH": "1"},
            start_new_session=True,
        ) as keeper,
    ):
        assert keeper.stdout is not None
        address = keeper.stdout.readline().strip()
        if not address:
            log.seek(0)
            cause = log.read().strip().rpartition("\n")[2]
            raise FlexmarketError(
                f"The local cluster did not start ({cause}); use fewer --workers, or --scheduler"
            )
        yield address


async def _keep(workers: int, scratch: str) -> None:
    cluster = await LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        # Dask opens an HTTP port even with no dashboard; it serves nothing.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        local_directory=scratch,
        asynchronous=True,
    )
    with suppress(OSError):
        print(cluster.scheduler_address, flush=True)
        await asyncio.to_thread(sys.stdin.read)
    _end(scratch)


def _end(scratch: str) -> None:
    """An orderly close would wait for the runs under way, whose results nobody wants now."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.terminate()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    folder = tempfile.mkdtemp(prefix="flexmarket-sweep-")
    # Dask would otherwise set the workers' thread limits to 1.
    limits = {f"distributed.nanny.pre-spawn-environ.{n}": os.environ[n] for n in _THREAD_LIMITS}
    try:
        with dask.config.set({**_SETTINGS, **limits, "temporary-directory": folder}):
            asyncio.run(_keep(int(sys.argv[1]), folder))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
