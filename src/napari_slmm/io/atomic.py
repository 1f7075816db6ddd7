"""Writing files whole, and all of them or none. Every output goes through here.

A staging folder has the drafts in `new`. Once it has a journal, all of them are whole, and whoever
finds it abandoned finishes the moves.
"""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from uuid import uuid4
from zlib import crc32

from napari_slmm.core.errors import InputError

PARTIAL = ".partial"
JOURNAL = "journal.json"
_LOCK = ".lock"
_TARGET = "target"
_NEW_SECONDS = 60
# On Windows, a virus scanner or an indexer holds a new file for a moment.
_WAITS = (0.05, 0.2, 0.75) if sys.platform == "win32" else ()
# What file managers leave in a folder that has only been looked at.
_LITTER = (".ds_store", "thumbs.db", "desktop.ini")


@contextmanager
def staging_for(parent: Path, target: Path) -> Iterator[Path]:
    """A fault of the file system within becomes an error that names the `target`."""
    staging = parent / f"{_prefix(target)}{uuid4().hex[:8]}{PARTIAL}"
    try:
        remove_leftovers(parent, target)
        staging.mkdir(parents=True)
        with _claim(staging):
            yield staging
    except OSError as error:
        raise _failure(target, error) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _failure(target: Path, error: OSError) -> InputError:
    cause = f"Cannot write {target}: {(error.strerror or str(error)).rstrip('.')}."
    if sys.platform == "win32" and isinstance(error, PermissionError):
        cause += f" If {Path(error.filename or target).name} is open in another program, close it."
    return InputError(cause)


def _move(source: Path, target: Path) -> None:
    for wait in _WAITS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(wait)
    source.replace(target)


def write_journal(staging: Path, replaced: list[str]) -> None:
    """`replaced` are the names beside the staging folder that must not outlive the moves."""
    (staging / "journal").write_text(json.dumps(replaced), encoding="utf-8")
    (staging / "journal").replace(staging / JOURNAL)


def link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, target, follow_symlinks=False)


def _prefix(target: Path) -> str:
    """Short, since Windows allows a path 260 characters in all."""
    return f".{crc32(os.fsencode(target.name)) & 0xFFFF:04x}."


def _target_of(staging: Path) -> Path:
    """Earlier releases had its name in that of the staging folder."""
    record = staging / _TARGET
    name = os.fsdecode(record.read_bytes()) if record.exists() else staging.name[1:-17]
    return staging.parent / Path(name).name


@contextmanager
def _claim(staging: Path) -> Iterator[None]:
    """Hold a lock, which the system gives up however the process ends."""
    from filelock import FileLock

    with ExitStack() as held:
        # Some network file systems have no locks. Their leftovers go by age.
        with suppress(NotImplementedError, OSError):
            held.enter_context(FileLock(staging / _LOCK, timeout=5))
        yield


def remove_leftovers(parent: Path, target: Path) -> None:
    """Finish or remove what killed processes left in `parent`."""
    for entry in parent.glob(f".*.{'[0-9a-f]' * 8}{PARTIAL}"):
        with suppress(OSError, ValueError):
            if not _is_abandoned(entry, entry.name[:-16] in (_prefix(target), f".{target.name}.")):
                continue
            place = _target_of(entry)
            if (entry / JOURNAL).is_file():
                _finish(entry)
            # Killed between the two moves of a swap, it holds the only copy of the old folder.
            elif (entry / "old").is_dir() and not place.exists():
                (entry / "old").rename(place)
            shutil.rmtree(entry, ignore_errors=True)


def recover(folder: Path) -> None:
    """Complete a killed run's last moves, so that the folder is judged by what it really holds."""
    folder = folder.resolve()
    for parent in (folder.parent, folder):
        with suppress(OSError):
            remove_leftovers(parent, folder)


def _finish(staging: Path) -> None:
    for name in json.loads((staging / JOURNAL).read_bytes()):
        (staging.parent / Path(name).name).unlink(missing_ok=True)
    for draft in (staging / "new").iterdir():
        draft.replace(staging.parent / draft.name)


def _is_abandoned(staging: Path, is_for_same_target: bool) -> bool:
    from filelock import FileLock, Timeout

    age = time.time() - staging.stat().st_mtime
    if not (staging / _LOCK).exists():
        # An empty one may be another process's, an instant before it takes the lock.
        return age > _NEW_SECONDS or (is_for_same_target and any(staging.iterdir()))
    try:
        with FileLock(staging / _LOCK, timeout=0):
            return True
    except Timeout:
        return False
    except NotImplementedError:
        return age > 24 * 3600


class _Change:
    """Files that are written, and others that are removed, in any folders."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._stagings: dict[Path, Path] = {}
        self.written: list[Path] = []
        self.removed: list[Path] = []

    def staged(self, path: Path, kind: str) -> Path:
        """Where the 'new' or the 'earlier' version of a path is kept."""
        if path.parent not in self._stagings:
            staging = self._stack.enter_context(staging_for(path.parent, path))
            for one in ("new", "earlier"):
                (staging / one).mkdir()
            self._stagings[path.parent] = staging
        return self._stagings[path.parent] / kind / path.name

    def commit(self, *, has_no_gap: bool) -> None:
        """The old files leave before the first new one comes, so that no two contradict."""
        present = [path for path in (*self.written[::-1], *self.removed) if os.path.lexists(path)]
        old = {path: self.staged(path, "earlier") for path in present}
        has_no_gap = has_no_gap or len(self.written) + len(self.removed) == 1
        placed = []
        try:
            for folder, staging in self._stagings.items():
                write_journal(staging, [one.name for one in self.removed if one.parent == folder])
            for path, aside in old.items():
                (link_or_copy if has_no_gap and path in self.written else _move)(path, aside)
            for path in self.written:
                _move(self.staged(path, "new"), path)
                placed.append(path)
        except BaseException:
            for staging in self._stagings.values():
                (staging / JOURNAL).unlink(missing_ok=True)
            for path in placed:
                path.unlink()
            for path, aside in old.items():
                if os.path.lexists(aside) and not os.path.lexists(path):
                    aside.replace(path)
            raise


_change: ContextVar[_Change | None] = ContextVar("change", default=None)


@contextmanager
def together(*, has_no_gap: bool = False) -> Iterator[_Change]:
    """The files that are written within appear at its end, in that order, or not at all.

    With `has_no_gap`, each old file stays until its successor takes its place. If the process is
    killed among these last moves, the next one that writes to the folder completes them.
    """
    outer = _change.get()
    if outer is not None:
        yield outer
        return
    with ExitStack() as stack:
        change = _Change(stack)
        stack.callback(_change.reset, _change.set(change))
        yield change
        change.commit(has_no_gap=has_no_gap)


@contextmanager
def new_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, and move it to `path` once that has gone well."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    with together() as change:
        try:
            yield change.staged(path.absolute(), "new")
        except OSError as error:
            raise _failure(path, error) from error
        if path.absolute() not in change.written:
            change.written.append(path.absolute())


def remove(path: Path) -> None:
    """A file that would contradict those which are written together with this."""
    with together() as change:
        if path.absolute() not in (*change.written, *change.removed):
            change.removed.append(path.absolute())


def write_text(path: Path, text: str, *, overwrite: bool) -> Path:
    with new_file(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")
    return path


@contextmanager
def new_folder(
    path: Path, marker: str, is_own: Callable[[str], bool], check: Callable[[], object]
) -> Iterator[Path]:
    """Yield a folder to fill, and put it in the place of `path`.

    Entries of an earlier folder that `is_own` does not claim are the user's, and are kept.
    `marker` is the file whose presence says that the folder is complete. `check` raises if `path`
    must not be written, and is asked at the end, since another run may have saved there meanwhile.
    """
    path = path.resolve()
    # A mount point cannot be renamed, and a shell would be left behind in the working folder.
    in_place = path.is_dir() and (os.path.ismount(path) or Path.cwd().is_relative_to(path))
    # So would whatever works in a folder within it, and its parent may not be ours to change.
    in_place |= path.is_dir() and (_has_folders(path) or not os.access(path.parent, os.W_OK))
    # Windows renames no folder that Explorer shows, or in which a file is open.
    in_place |= path.is_dir() and sys.platform == "win32"
    with staging_for(path if in_place else path.parent, path) as staging:
        draft = staging / "new"
        draft.mkdir()
        yield draft
        check()
        if in_place:
            _refill(path, draft, marker, is_own)
        elif path.exists():
            _swap(path, draft, staging / "old", is_own)
        else:
            _move(draft, path)


def _has_folders(path: Path) -> bool:
    return any(entry.is_dir() and not entry.name.endswith(PARTIAL) for entry in path.iterdir())


def _swap(path: Path, draft: Path, aside: Path, is_own: Callable[[str], bool]) -> None:
    shutil.copytree(
        path,
        draft,
        symlinks=True,
        copy_function=link_or_copy,
        dirs_exist_ok=True,
        ignore=lambda folder, names: list(filter(is_own, names)) if Path(folder) == path else [],
    )
    aside.with_name(_TARGET).write_bytes(os.fsencode(path.name))
    try:
        path.rename(aside)
        draft.rename(path)
    finally:
        if not path.exists():
            aside.rename(path)


def _refill(path: Path, draft: Path, marker: str, is_own: Callable[[str], bool]) -> None:
    """File by file, so that the user's own stay in a folder within it too."""
    drafts = [one.relative_to(draft) for one in draft.rglob("*") if one.is_file()]
    with together():
        for name in sorted(drafts, key=lambda name: name == Path(marker)):
            with new_file(path / name, overwrite=True) as place:
                (draft / name).rename(place)
        stale = [
            entry
            for entry in (*path.iterdir(), *path.glob("*/*"))
            if is_own(entry.relative_to(path).as_posix())
        ]
        for entry in stale:
            remove(entry)
    for folder in {entry.parent for entry in stale} - {path}:
        with suppress(OSError):
            folder.rmdir()


def is_empty(folder: Path) -> bool:
    """Or is not there. What a killed run or a file manager left does not count."""
    names = (entry.name.lower() for entry in folder.iterdir()) if folder.is_dir() else ()
    return all(name.endswith(PARTIAL) or name in _LITTER for name in names)


def check_writable(path: Path) -> None:
    """Fail now, rather than after the work is done."""
    existing = next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write {path}: {existing} is a file, not a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission for {existing}.")


def check_outputs(paths: Iterable[Path], inputs: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse to replace an input, and without `overwrite` anything else."""
    present = [one for one in inputs if one.exists()]
    for path in paths:
        check_writable(path.parent)
        if path.exists() and any(path.samefile(one) for one in present):
            raise InputError(f"{path} is one of the inputs, which are never changed.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
