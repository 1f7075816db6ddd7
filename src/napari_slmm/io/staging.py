"""Hidden folders in which files are written before they take their places.

A staging folder has the drafts in `new`. Once it has a journal, all of them are whole, and whoever
finds it abandoned finishes the moves.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from napari_slmm.core.errors import InputError

PARTIAL = ".partial"
JOURNAL = "journal.json"
_LOCK = ".lock"
_NEW_SECONDS = 60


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
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_journal(staging: Path, replaced: list[str]) -> None:
    """`replaced` are the names beside the staging folder that must not outlive the moves."""
    (staging / "journal").write_text(json.dumps(replaced))
    (staging / "journal").replace(staging / JOURNAL)


def link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, target, follow_symlinks=False)


def _prefix(target: Path) -> str:
    return f".{target.name[:100]}."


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
            if not _is_abandoned(entry, entry.name[:-16] == _prefix(target)):
                continue
            place = parent / entry.name[1:-17]
            if (entry / JOURNAL).is_file():
                _finish(entry)
            # Killed between the two moves of a swap, it holds the only copy of the old folder.
            elif (entry / "old").is_dir() and not place.exists():
                (entry / "old").rename(place)
            shutil.rmtree(entry, ignore_errors=True)


def _finish(staging: Path) -> None:
    for name in json.loads((staging / JOURNAL).read_text()):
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
