"""Slabs on a Dask cluster. Each worker reads its own rows, and sends the images back."""

import functools
import logging
import pickle
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lpd import __version__
from lpd.common.errors import LpdError, first_line
from lpd.inference.slabs import Finished, Work
from lpd.inference.solvers import Slab

_PATIENCE_SECONDS = 20
_one_at_a_time = threading.Lock()  # A slab already uses all of a worker's cores.
_unpacked = functools.lru_cache(maxsize=1)(pickle.loads)
log = logging.getLogger(__name__)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A Dask client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError as error:
        raise LpdError("--scheduler needs Dask: pip install '.[dask]' in lpd's folder.") from error
    try:
        client: Any = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LpdError(
            f"No Dask scheduler answers at {address} ({first_line(error)}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        yield client


def computed_on(client: Any, work: Work, slabs: list[Slab]) -> Iterator[Finished]:
    """In order, and with few in flight, so that memory does not grow with the volume."""
    # Unpickled inside the task, a file that a worker cannot open is an error like any other.
    packed = pickle.dumps(work)
    waiting, running = deque(slabs), deque[Any]()
    while waiting or running:
        while waiting and len(running) < 2 * max(len(client.nthreads()), 1) + 1:
            running.append(client.submit(_work, __version__, packed, waiting.popleft(), pure=False))
        yield _result(client, running.popleft())


def _result(client: Any, future: Any) -> Finished:
    while True:
        try:
            result: Finished = future.result(_PATIENCE_SECONDS)
            return result
        except TimeoutError:
            if not client.nthreads():
                log.warning("The cluster has no workers. Waiting for one: start `dask worker`.")
        except LpdError:
            raise
        except Exception as error:
            raise LpdError(
                f"The cluster failed ({type(error).__name__}: {first_line(error)}). Each worker "
                "needs lpd, memory for one slab, and the input under the same path."
            ) from error


def _work(version: str, packed: bytes, slab: Slab) -> Finished:
    if version != __version__:
        raise LpdError(f"A worker has lpd {__version__}, not {version}. Install the same on all.")
    with _one_at_a_time:
        work: Work = _unpacked(packed)
        return work.solve(slab, work.read(slab))
