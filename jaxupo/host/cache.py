"""A folder of compiled programs, each under a key that says all that it was made from.

An entry is a pickle with machine code, so only the user's own files are read. No fault of the
folder or of an entry is an error: the program is then compiled.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

LIMIT_BYTES = 10**9
_ENTRY, _PART = ".program", ".part"
_ABANDONED_SECONDS = 3600  # after which a part is taken to be a killed run's
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """None if there is no home, or the place that is named is not a local folder."""
    base = os.environ.get(
        "JAX_COMPILATION_CACHE_DIR", os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    )
    try:
        return Path(base).expanduser() / "jaxupo" if base and "://" not in base else None
    except RuntimeError:
        return None


class Cache:
    """Any picklable values by key. Those that were used longest ago make room for new ones."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @classmethod
    def open(cls) -> "Cache | None":
        """The user's cache, or None if it cannot be used."""
        if (folder := cache_folder()) is None:
            return None
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return None
        if not _is_own(status):
            warnings.warn(
                f"Others can write to {folder}, so no compiled program is read or kept there. "
                "Delete the folder, or set XDG_CACHE_HOME to one of your own.",
                stacklevel=1,
            )
            return None
        if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            with contextlib.suppress(OSError):
                folder.chmod(status.st_mode & stat.S_IRWXU)
        return cls(folder)

    def get(self, key: str) -> Any:
        """The value, or None if it is missing, damaged or cannot be loaded."""
        path = self._folder / f"{key}{_ENTRY}"
        try:
            with path.open("rb") as file:
                # The open file is checked too, since the folder may have been replaced.
                if not _is_own(os.fstat(file.fileno())):
                    return None
                checksum, data = file.read(_CHECKSUM_BYTES), file.read()
            value = pickle.loads(data) if checksum == _checksum(key, data) else None
        except Exception:  # loading can fail in any way
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return value

    def put(self, key: str, value: Any) -> None:
        """Keep `value` if that is possible. A reader sees the whole of it, or nothing."""
        try:
            data = pickle.dumps(value)
        except Exception:  # such as a program that calls a Python function
            return
        size = _CHECKSUM_BYTES + len(data)
        if size > LIMIT_BYTES:
            return
        with contextlib.suppress(OSError):
            self._shrink_to(LIMIT_BYTES - size)
            descriptor, name = tempfile.mkstemp(_PART, dir=self._folder)  # for its user alone
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.writelines([_checksum(key, data), data])
                Path(name).replace(self._folder / f"{key}{_ENTRY}")
            finally:
                Path(name).unlink(missing_ok=True)

    def _shrink_to(self, room: int) -> None:
        files = []
        for path in self._folder.iterdir():
            with contextlib.suppress(OSError):  # another run may have removed it
                if path.suffix in (_ENTRY, _PART):
                    files.append((path.stat(), path))
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
            is_old = time.time() - status.st_mtime > _ABANDONED_SECONDS
            if status.st_size > room or (path.suffix == _PART and is_old):
                path.unlink(missing_ok=True)
            else:
                room -= status.st_size


def _checksum(key: str, data: bytes) -> bytes:
    """It covers the key, so that an entry under another name counts as damaged."""
    checksum = hashlib.sha256(key.encode())
    checksum.update(data)
    return checksum.digest()


def _is_own(status: os.stat_result) -> bool:
    """Whether only this user can write to it. Windows guards a user's folders by other means."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
