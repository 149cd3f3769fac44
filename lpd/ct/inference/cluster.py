"""Slabs on a Dask cluster. A worker reads its own rows if it can, and sends the images back."""

import functools
import gc
import inspect
import logging
import pickle
import threading
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lpd import __version__
from lpd.common.devices import return_freed_memory
from lpd.common.errors import LpdError, first_line
from lpd.ct.inference.imports import import_all
from lpd.ct.inference.slabs import Finished, Rows, Work, read
from lpd.ct.inference.solvers import Slab
from lpd.ct.scans.scan import Scan

_PATIENCE_SECONDS = 10
_MORE_MEMORY = "Start the workers with a larger --memory-limit (0 is none), or use --bin."
_one_at_a_time = threading.Lock()  # A slab uses all of the cores that are a worker's share.
log = logging.getLogger(__name__)


class Parcel(NamedTuple):
    """What all slabs share. It is opened in the task, where a failure is an error like another."""

    job: str  # A worker keeps the model and the open files for one job, and no longer.
    imports: tuple[tuple[str, str], ...]
    folder: Path
    content: bytes


@contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    try:
        from distributed import Client
    except ImportError as error:
        raise LpdError("--scheduler needs Dask: pip install '.[dask]' in lpd's folder.") from error
    # The client logs a traceback for each failure that it also raises.
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    levels = [logger.level for logger in loggers]
    try:
        client: Any = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LpdError(
            f"No Dask scheduler answers at {address} ({first_line(error)}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with client:
            yield Cluster(client, address)
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address

    def size(self) -> int:
        with self._failures():
            return max(len(self.client.nthreads()), 1)

    def room(self) -> float:
        """The bytes that the smallest worker can give to a slab."""
        with self._failures():
            workers = self._workers().values()
        left = [w["memory_limit"] - w["metrics"]["memory"] for w in workers if w["memory_limit"]]
        return max(min(left, default=float("inf")), 0)

    def computed(
        self, scan: Scan, work: Work, slabs: list[Slab], imports: dict[str, str]
    ) -> Iterator[Finished]:
        """Yields the solved slabs in order. Few are in flight, so that memory stays bounded."""
        # Frames that must be decoded whole have been, once, into a file that only we can read.
        sends_rows = scan.source.stack.data.is_unpacked
        content = pickle.dumps((None if sends_rows else scan, work))
        parcel = Parcel(uuid.uuid4().hex, tuple(imports.items()), Path.cwd(), content)
        waiting = deque(slabs)
        running = deque[tuple[Any, Any]]()
        while waiting or running:
            with self._failures():
                hosts = Counter(map(_host, self.client.nthreads()))
            while waiting and len(running) < 2 * max(hosts.total(), 1) + 1:
                slab = waiting.popleft()
                task = __version__, parcel, slab, read(scan, slab) if sends_rows else None, hosts
                with self._failures():
                    running.append((self._submit(task), task))
            with self._failures():
                result = self._result(*running.popleft())
            yield result

    def _submit(self, task: Any, workers: list[str] | None = None) -> Any:
        with warnings.catch_warnings():
            # Rows that went straight to a worker would be lost with it.
            warnings.filterwarnings("ignore", "Sending large graph")
            where = {"workers": workers, "allow_other_workers": True} if workers else {}
            return self.client.submit(_work, *task, pure=False, **where)

    def _result(self, future: Any, task: Any) -> Finished:
        all_stuck = 0
        while True:
            try:
                result: Finished = future.result(_PATIENCE_SECONDS)
                return result
            except TimeoutError:
                workers = self._workers()
            # A paused worker ends what it is doing, and then starts nothing.
            paused = [name for name, worker in workers.items() if worker["status"] == "paused"]
            others = [name for name in workers if name not in paused]
            stuck = [n for n in paused if not workers[n]["metrics"]["task_counts"].get("executing")]
            all_stuck = all_stuck + 1 if workers and len(stuck) == len(workers) else 0
            if not workers:
                log.warning("The cluster has no workers. Waiting for one: start `dask worker`.")
            elif all_stuck > 1:
                raise LpdError(f"Dask has paused every worker for lack of memory. {_MORE_MEMORY}")
            elif others and any(
                future.key in keys for keys in self.client.processing(stuck).values()
            ):
                log.warning("Dask has paused a worker for lack of memory. Another takes its slab.")
                future.cancel()
                future = self._submit(task, others)

    def _workers(self) -> dict[str, Any]:
        ask = self.client.scheduler_info
        every = {"n_workers": -1} if "n_workers" in inspect.signature(ask).parameters else {}
        return dict(ask(**every)["workers"])

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except LpdError:
            raise
        except Exception as error:
            kind = type(error).__name__
            if self.client.status != "running" or self.client.scheduler_comm.closed():
                raise LpdError(
                    f"Lost the Dask scheduler at {self.address}. Start it again and repeat the "
                    "command; a .zarr output keeps its finished slabs."
                ) from error
            if kind in ("KilledWorker", "MemoryError"):
                raise LpdError(
                    f"Workers died on one slab, most likely for lack of memory. {_MORE_MEMORY}"
                ) from error
            raise LpdError(
                f"The cluster failed ({kind}: {first_line(error)}). Each worker needs lpd, memory "
                "for one slab, and the input and the model under the same paths."
            ) from error


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _work(
    version: str, parcel: Parcel, slab: Slab, rows: Rows | None, hosts: dict[str, int]
) -> Finished:
    from dask.system import CPU_COUNT
    from distributed import get_worker

    if version != __version__:
        raise LpdError(f"A worker has lpd {__version__}, not {version}. Install the same on all.")
    worker = get_worker()
    share = max(CPU_COUNT // hosts.get(_host(worker.address), 1), worker.state.nthreads)
    with _one_at_a_time:
        torch.set_num_threads(min(share, CPU_COUNT))  # Dask sets OMP_NUM_THREADS=1.
        scan, work = _opened(parcel)
        try:
            return work.solve(slab, rows or read(scan, slab))
        finally:  # Dask counts what the allocator keeps, and would pause the worker for it.
            gc.collect()
            return_freed_memory()


@functools.lru_cache(maxsize=1)
def _opened(parcel: Parcel) -> tuple[Scan, Work]:
    wanted = dict(parcel.imports)
    if import_all(list(wanted), parcel.folder, anew=True) != wanted:
        raise LpdError(f"A worker has another version of {', '.join(wanted)}. Give all the same.")
    scan, work = pickle.loads(parcel.content)
    return scan, work
