"""One writer at a time for an output folder. The lock is a hidden file beside it, which is removed afterwards.

On a disk it is an flock, which ends with its process. Where there are no such locks it is a lease: a file that its
holder rewrites every few seconds. Each writer adds its own and then lists them, so of two at least one sees the other.
"""

import errno
import logging
import os
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from nf_spark.errors import NFSparkError
from nf_spark.stopping import on_stop
from nf_spark.storage.files import files_beside
from nf_spark.storage.places import PathLike, Place, place_of

log = logging.getLogger(__name__)

RENEWAL_SECONDS, LEASE_SECONDS = 5.0, 60.0
# A job that was told to stop may still be cleaning up when its retry starts.
GRACE_SECONDS = 2.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)

# The outputs that this thread holds, each with a check that it still does.
_held: ContextVar[dict[Place, Callable[[], bool]] | None] = ContextVar("held", default=None)


@contextmanager
def locked(out: PathLike) -> Iterator[None]:
    """A thread may lock an output that it already holds."""
    target, held = place_of(out), _held.get() or {}
    if target in held or target == target.parent:
        yield
        return
    with ExitStack() as stack:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            descriptor = _flock(path, target) if isinstance(path := _lock_of(target), Path) else None
            holds = stack.enter_context(_lease(target) if descriptor is None else _holding(descriptor, Path(path)))
        except OSError as error:
            raise NFSparkError(f"Cannot write {target}: {error.strerror}. Choose another --out.") from None
        stack.callback(_held.reset, _held.set(held | {target: holds}))
        yield


def require_unlocked(out: PathLike) -> None:
    """It writes nothing unless there is a lock, so a read-only folder passes."""
    if files_beside(stem := _lock_of(place_of(out)), stem.name):
        with locked(out):
            pass


def require_held(target: Place) -> None:
    """Also where the lock is on a folder that holds the target."""
    if not all(
        holds() for place, holds in (_held.get() or {}).items() if target.parts[: len(place.parts)] == place.parts
    ):
        raise NFSparkError(f"This job was silent for over {LEASE_SECONDS:g} s, and another has taken over {target}.")


def _lock_of(target: Place) -> Place:
    return target.with_name(f".{target.name}.nf-spark-lock")


def _taken(target: Place) -> NFSparkError:
    return NFSparkError(f"Another job is writing {target}. Wait for it, or choose another --out.")


def _flock(path: Path, target: Place) -> int | None:
    """The locked file's descriptor, or None if the file system has no locks."""
    try:
        import fcntl
    except ImportError:
        return None
    deadline = time.monotonic() + GRACE_SECONDS
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        # If this job is killed, another user's must be able to take the file over.
        with suppress(OSError):
            os.fchmod(descriptor, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since we opened it.
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError as error:
            os.close(descriptor)
            if error.errno not in _NO_FLOCK:
                raise
            path.unlink(missing_ok=True)
            return None
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise _taken(target)
        time.sleep(0.1)


@contextmanager
def _holding(descriptor: int, path: Path) -> Iterator[Callable[[], bool]]:
    with on_stop(remove := partial(path.unlink, missing_ok=True)):
        try:
            yield lambda: True
        finally:
            with suppress(OSError):
                remove()
            os.close(descriptor)


@contextmanager
def _lease(target: Place) -> Iterator[Callable[[], bool]]:
    stem, over, writing = _lock_of(target), threading.Event(), threading.Lock()
    own = stem.with_name(f"{stem.name}-{uuid.uuid4().hex}")

    def renew() -> None:
        while not over.wait(RENEWAL_SECONDS):
            with writing, suppress(NFSparkError, OSError):
                if not over.is_set() and own.exists():
                    _touch(own)

    def release() -> None:
        over.set()
        with writing, suppress(NFSparkError, OSError):
            own.unlink(missing_ok=True)

    with on_stop(release):
        try:
            _acquire(own, stem, target)
            threading.Thread(target=renew, daemon=True).start()
            yield own.exists
        finally:
            release()


def _touch(lease: Place) -> None:
    with lease.open("wb") as file:
        file.write(b"An nf-spark job is writing the folder that this file is named for.\n")


def _acquire(own: Place, stem: Place, target: Place) -> None:
    """Another lease is waited for until it is renewed or has expired. Only the store's own clock is used."""
    seen: dict[str, int] = {}
    while True:
        _touch(own)
        leases = {name: stat.changed for name, stat in files_beside(stem, f"{stem.name}-").items()}
        now = leases.pop(own.name, 0)
        for name in [name for name, changed in leases.items() if now - changed > LEASE_SECONDS * 1e9]:
            stem.with_name(name).unlink(missing_ok=True)
            del leases[name]
        if not leases:
            return
        own.unlink(missing_ok=True)
        if not seen:
            log.info("%s is locked. Waiting up to %g s to see whether that job is alive", target, LEASE_SECONDS)
        if any(seen.get(name, changed) != changed for name, changed in leases.items()):
            raise _taken(target)
        seen = leases
        time.sleep(random.uniform(0.1, 0.4) * RENEWAL_SECONDS)
