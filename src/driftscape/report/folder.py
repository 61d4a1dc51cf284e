"""An output folder: which analysis it holds, which files are driftscape's own, and one run in it at a time."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from driftscape.errors import InputError
from driftscape.files import plain, unfinished_copies, write_json
from driftscape.words import listing

CONTENTS_FILE = "analysis.json"

LOCK = ".driftscape.lock"

WORK = "unfinished"
"""The subfolder from which a stopped run carries on."""


@dataclass
class FolderContents:
    """Only the ``files`` that it lists, as paths within the folder, are ever replaced or removed."""

    folder: Path
    analysis: dict[str, Any] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, folder: Path) -> Self:
        """The folder's contents, which are empty if no run has written there."""
        path = folder / CONTENTS_FILE
        if not path.exists():
            return cls(folder)
        try:
            held = json.loads(path.read_text(encoding="utf-8"))
            inside = {name for name in held["files"] if folder.resolve() in (folder / name).resolve().parents}
            return cls(folder, dict(held["analysis"]), inside)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} was not written by driftscape, or is damaged. Move it, or choose another folder."
            ) from None

    def foreign(self, names: Iterable[str]) -> list[str]:
        """Those of these files that exist, and are someone else's."""
        return [name for name in names if name not in self.files and (self.folder / name).exists()]

    def enter(self, *names: str) -> None:
        """List files before they are written, so that a run that is killed still knows them."""
        self.files.update(names)
        write_json(self.folder / CONTENTS_FILE, {"analysis": self.analysis, "files": sorted(self.files)})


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
            "with `--out`."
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


def require_writable(folder: Path) -> None:
    """Create the folder if need be, and prove that a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\n")
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}). Put that right, or choose another with `--out`."
        ) from error


def take_folder(folder: Path, analysis: dict[str, Any], outputs: Iterable[str], overwrite: bool) -> bool:
    """Take a locked folder for an analysis that may write ``outputs``; true if it already holds this same one."""
    held, analysis = FolderContents.of(folder), plain(analysis)
    if foreign := held.foreign(outputs):
        raise InputError(
            f"{folder} holds {listing(foreign)}, which no run of driftscape is known to have written there, and this "
            "one would replace. Choose another folder with `--out`, or move what is in the way."
        )
    if held.analysis == analysis:
        return True
    written = [folder / name for name in held.files]
    if not overwrite and any(path.is_file() or any(path.glob("*")) for path in written):
        changed = [key for key in analysis if held.analysis and held.analysis.get(key) != analysis[key]]
        raise InputError(
            f"{folder} holds a different analysis{f' (other {", ".join(changed)})' if changed else ''}. "
            "Choose another folder with `--out`, or add `--overwrite` to replace it."
        )
    for path in written:
        if path == folder / WORK:
            shutil.rmtree(path, ignore_errors=True)
        elif path.is_file():
            path.unlink()
    FolderContents(folder, analysis).enter()
    return False
