"""An .npz archive that is written atomically, and read without trusting it.

NumPy's reader allocates whatever a member claims, and stops before the checksum if the claim is short.
"""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.saved import Shape, Unfit
from ..._linalg.spaces.vectors import Vector

DAMAGED = "is truncated, damaged, or not a sarc_mf checkpoint"

# No header shrinks by more than this, should someone have compressed the archive.
_COMPRESSION = 50
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    EOFError,
    ValueError,
    TypeError,
    KeyError,
    RuntimeError,
    OSError,
    OverflowError,
)


def write(path: Path, header: dict[str, Any], arrays: dict[str, Vector]) -> None:
    """Replace the file at once, and only when the new one is whole and on the disk."""
    text = np.frombuffer(json.dumps(header, default=lambda number: number.item()).encode(), np.uint8)
    members: dict[str, Any] = {"header": text, **arrays}
    path = path.resolve()  # Write through a symbolic link, not over it.
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # Make the rename durable, where folders can be synced.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Archive:
    """Reads one member at a time. Any damage raises `Unfit`."""

    def __init__(self, path: Path) -> None:
        self._path, self.size = path, path.stat().st_size

    @contextlib.contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with self._path.open("rb") as file:  # A file that may not be read is no damaged one.
            try:
                with zipfile.ZipFile(file) as archive:
                    yield archive
            except _DAMAGE as error:
                raise Unfit(DAMAGED) from error

    def header(self) -> Any:
        with self._opened() as archive:
            return json.loads(_read(archive, "header", (range(_COMPRESSION * self.size),), "u1").tobytes())

    def array(self, name: str, shape: Shape) -> Vector:
        with self._opened() as archive:
            return _read(archive, name, shape, "f8").astype(np.float64)


def _read(archive: zipfile.ZipFile, name: str, shape: Shape, kind: str) -> np.ndarray:
    """The member's description and its length in the directory are checked before its numbers are read."""
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Unfit(DAMAGED)
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        found, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
        admitted = [range(each, each + 1) if isinstance(each, int) else each for each in shape]
        if len(found) != len(shape) or not all(size in sizes for size, sizes in zip(found, admitted, strict=True)):
            raise Unfit(f"is damaged: its {name} has shape {found}, which does not fit the problem")
        size = math.prod(found) * dtype.itemsize
        if is_fortran or dtype.str[1:] != kind or entry.file_size != member.tell() + size:
            raise Unfit(DAMAGED)
        return np.frombuffer(member.read(size + 1), dtype).reshape(found)  # Reaching the end tests the checksum.
