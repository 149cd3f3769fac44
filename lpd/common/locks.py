"""Keeps a second job off a first one's files."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from lpd.common.errors import LpdError


@contextmanager
def locked(path: Path, if_taken: LpdError) -> Iterator[bool]:
    """Yields false on a file system that has no locks. The system frees one if the process dies."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise if_taken from error
    except NotImplementedError:
        pass
    except OSError as error:
        raise LpdError(
            f"Cannot write in {path.parent}: {error.strerror}. Choose another place."
        ) from error
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # On Windows, the lock removes its own file.
            path.unlink()
        lock.release()
