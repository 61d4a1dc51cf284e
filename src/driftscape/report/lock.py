"""One run at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from driftscape.errors import InputError
from driftscape.files import unfinished_copies
from driftscape.report.contents import CONTENTS_FILE, FolderContents
from driftscape.report.permission import WORK, require_writable

LOCK = ".driftscape.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, and clear what a killed run left in it. The system frees the lock of a run that dies."""
    from filelock import FileLock, Timeout  # slow to import, for a command that only prints its help

    require_writable(folder)
    # A soft lock is only a file, which would outlast a job that is killed on another node.
    lock = FileLock(folder / LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run of driftscape is working in {folder}. Wait for it or stop it, or choose another folder "
            "with --out."
        ) from None
    except (NotImplementedError, OSError):
        pass  # some network disks have no locks, and a run there is still worth making
    try:
        if lock.is_locked:
            _clear_leftovers(folder)
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()


def _clear_leftovers(folder: Path) -> None:
    own = FolderContents.of(folder).files | {CONTENTS_FILE}
    patterns = [folder / name for name in own]
    for leftover, intended in unfinished_copies({path.parent for path in patterns} | {folder / WORK}):
        if intended in patterns or (WORK in own and intended.parent == folder / WORK):
            leftover.unlink(missing_ok=True)
