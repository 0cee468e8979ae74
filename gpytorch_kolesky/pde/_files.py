"""Writing a file so that a failure, or an interruption, leaves what was there."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def write_atomically(path: str | os.PathLike, write: Callable[[Path], object]) -> None:
    """Have `write` make a file of the same name in a new folder, and move it to `path` once it is whole.

    Files that it makes beside that one, such as XDMF's `.h5`, are moved beside `path`. A symbolic link is
    written through, and a file that is replaced keeps its mode and, where we may set it, its owner.

    Raises:
        OSError: naming `path`; if the disk is full, with that as the cause, whatever `write` made of it.
    """
    path = Path(path)
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Name a file to write, not a folder", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"There is no folder {target.parent} to write in", str(path))
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    # Only within one file system is a move atomic.
    beside = target.parent if _can_replace(target) else None
    try:
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=beside) as folder:
            main = Path(folder, path.name)
            _write_whole(main, write)
            for each in sorted(Path(folder).iterdir(), key=main.__eq__):
                _move(each, Path(os.path.realpath(path.with_name(each.name))))
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        cause = f"{os.strerror(error.errno)}: the disk is full, or a quota is reached. Make room to write"
        raise OSError(error.errno, cause, str(path)) from error


def _write_whole(path: Path, write: Callable[[Path], object]) -> None:
    try:
        write(path)
    except Exception:
        # torch, numpy and HDF5 each report a full disk in words of their own, so ask the disk itself.
        for each in path.parent.iterdir():
            with each.open("ab") as file:
                file.write(os.urandom(2**16))
        raise
    for each in path.parent.iterdir():
        with each.open("ab") as file:
            os.fsync(file.fileno())


def _can_replace(target: Path) -> bool:
    """False for a device or a pipe, and for a file in a folder that we may not write to."""
    return (target.is_file() or not target.exists()) and os.access(target.parent, os.W_OK)


def _move(source: Path, target: Path) -> None:
    if not _can_replace(target):
        with source.open("rb") as whole, target.open("wb") as file:
            shutil.copyfileobj(whole, file)
        return
    if target.exists():
        with contextlib.suppress(PermissionError, AttributeError):  # Windows has no chown.
            os.chown(source, target.stat().st_uid, target.stat().st_gid)
        with contextlib.suppress(PermissionError):  # Nor has every file system modes.
            shutil.copymode(target, source)
    shutil.move(source, target, copy_function=shutil.copyfile)
