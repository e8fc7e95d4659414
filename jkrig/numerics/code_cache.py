"""This module turns on JAX's cache of compiled code for a study, unless the user has set one."""

import os
import warnings
from functools import cache
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MEGABYTES = 250  # This holds the code of about a hundred different studies.
# JAX would keep only what took a second to compile, and a study's programs take less.
_LEAST_SECONDS = 0.05


def keep_compiled_code() -> None:
    """Keep compiled code on disk for later processes. The setting affects the whole program."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    place, megabytes = (os.environ.get(name, "") for name in ("JKRIG_CACHE", "JKRIG_CACHE_MB"))
    if (limit := _bytes_in(megabytes)) and (folder := _private_folder(place)):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        for name, default, own in (
            ("jax_compilation_cache_max_size", -1, limit),
            ("jax_persistent_cache_min_compile_time_secs", 1.0, _LEAST_SECONDS),
        ):
            if jax.config.values[name] == default:  # Any other value is the user's choice.
                jax.config.update(name, own)
        compilation_cache.reset_cache()  # JAX looks for a cache only when it first compiles.


@cache
def _bytes_in(megabytes: str) -> int:
    if megabytes and not megabytes.isdecimal():
        warnings.warn(f"JKRIG_CACHE_MB={megabytes!r} is no whole number; ignored", stacklevel=2)
    return 10**6 * (int(megabytes) if megabytes.isdecimal() else _MEGABYTES)


@cache
def _private_folder(place: str) -> Path | None:
    if place.lower() in ("off", "0", "false", "no", "none"):
        return None
    folder = Path(place).expanduser().absolute() if place else platformdirs.user_cache_path("jkrig")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        # The folder holds machine code, which others must not be able to replace.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError("others can write to it")
        if not os.access(folder, os.W_OK):
            raise PermissionError("it is read-only")
    except OSError as error:
        if place:
            warnings.warn(f"JKRIG_CACHE={place!r} is not used: {error}", stacklevel=2)
        return None
    return folder
