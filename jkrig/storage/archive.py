"""An archive holds named arrays as NumPy's .npz, with no pickle. Reading checks sizes first."""

import io
import math
import os
import textwrap
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from jkrig.storage.export import write_atomically

# jkrig does not compress. If a user has, real numbers shrink far less than this.
_MOST_COMPRESSION, _SPARE_BYTES = 20, 2**22
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_UNREADABLE = zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, KeyError


def write_arrays(path: str | os.PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    buffer = io.BytesIO()
    # Before NumPy 2.2, `savez` would store `allow_pickle=False` as one more array.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(array), allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Read the arrays, or raise ValueError if the file is not a sound archive."""
    size = file.seek(0, os.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            unpacked = sum(entry.file_size for entry in entries)
            if unpacked > _MOST_COMPRESSION * size + _SPARE_BYTES:
                raise ValueError(f"its {size:,} bytes would unpack to {unpacked:,}")
            return {e.filename.removesuffix(".npy"): _array(archive, e) for e in entries}
    except (*_UNREADABLE, OSError, RuntimeError, TypeError, ValueError) as error:
        # A library's message may quote the damaged bytes.
        raise ValueError(textwrap.shorten(str(error), 200)) from None


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as stream:
        shape, _, dtype = _HEADERS[npy.read_magic(stream)](stream)
        if math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{entry.filename} does not hold the shape {shape} that it claims")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
