"""A folder of bounded size, in which processes keep bytes for each other.

Nothing depends on it: what cannot be read or written is computed again.
"""

import hashlib
import os
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import platformdirs

_MEGABYTES = 250  # About a hundred unlike studies
_SUFFIX = ".jkrig-code"  # Nothing else is ever deleted, should the folder be shared.
_DIGEST = hashlib.sha256().digest_size
_SLACK = 0.1  # The share of the limit that is freed at once, so that few writes list the folder


@dataclass
class DiskCache:
    folder: Path
    limit: float  # Bytes
    room: float = 0.0  # What this process may write before it looks again

    def read(self, key: bytes) -> bytes | None:
        with suppress(OSError):
            stored = (path := self._path(key)).read_bytes()
            content = stored[_DIGEST:]
            if stored[:_DIGEST] == hashlib.sha256(key + content).digest():
                os.utime(path)
                return content
        return None

    def write(self, key: bytes, content: bytes) -> None:
        with suppress(OSError):
            handle, name = tempfile.mkstemp(_SUFFIX, dir=self.folder)
            with os.fdopen(handle, "wb") as file:
                self.room -= file.write(hashlib.sha256(key + content).digest() + content)
            os.replace(name, self._path(key))
        if self.room < 0:
            self._prune()

    def _path(self, key: bytes) -> Path:
        return self.folder / (hashlib.sha256(key).hexdigest()[:40] + _SUFFIX)

    def _prune(self) -> None:
        """Drop what was used longest ago."""
        files = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                files.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        total, self.room = 0, _SLACK * self.limit
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > self.limit - self.room:
                with suppress(OSError):
                    path.unlink()


def configured_cache() -> DiskCache | None:
    return _opened(os.environ.get("JKRIG_CACHE", ""), os.environ.get("JKRIG_CACHE_MB", ""))


@cache
def _opened(place: str, megabytes: str) -> DiskCache | None:
    if place.lower() in ("off", "0", "false", "no", "none"):
        return None
    if megabytes and not megabytes.isdecimal():
        warnings.warn(f"JKRIG_CACHE_MB={megabytes!r} is no whole number; ignored", stacklevel=2)
    limit = 1e6 * (int(megabytes) if megabytes.isdecimal() else _MEGABYTES)
    folder = Path(place).expanduser().absolute() if place else platformdirs.user_cache_path("jkrig")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        # It holds machine code, which others must not be able to replace.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError("others can write to it")
        if not os.access(folder, os.W_OK):
            raise PermissionError("it is read-only")
    except OSError as error:
        if place:
            warnings.warn(f"JKRIG_CACHE={place!r} is not used: {error}", stacklevel=2)
        return None
    return DiskCache(folder, limit) if limit else None
