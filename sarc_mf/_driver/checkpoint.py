"""Checkpoint files, which are written atomically and read without trust. docs/checkpoint-format.md has the format."""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .._api.result import Iteration
from .._data.saved import Record, Saved, Shape, Unfit
from .._linalg.device import HOST, is_array
from .._linalg.space import Vector
from .._linalg.team import Counts, Team
from . import migrations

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

FORMAT = "sarc_mf checkpoint"
VERSION = 4


def _as_json(values: dict[str, Any]) -> str:
    return json.dumps(values, default=lambda number: number.item())


def _write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Vector]) -> None:
    """Replace the file at once, and only when the new one is whole and on the disk."""
    text = np.frombuffer(_as_json(header).encode(), np.uint8)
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
            return json.loads(_member(archive, "header", (range(_COMPRESSION * self.size),), "u1").tobytes())

    def array(self, name: str, shape: Shape) -> Vector:
        with self._opened() as archive:
            return _member(archive, name, shape, "f8").astype(np.float64)


def _member(archive: zipfile.ZipFile, name: str, shape: Shape, kind: str) -> np.ndarray:
    """NumPy's reader would allocate whatever a member claims, and stop before the checksum if the claim is short."""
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


@dataclass(frozen=True)
class Checkpoint:
    """A file's header. The arrays stay on the disk until `state` is asked for them."""

    problem: dict[str, Any]  # What must be the same when the solve is resumed.
    state: Saved
    history: list[Iteration]
    counts: Counts
    file_size: int

    @classmethod
    def in_memory(
        cls, problem: dict[str, Any], state: Record, history: list[Iteration], counts: Counts
    ) -> "Checkpoint":
        """With its arrays on the host."""
        arrays = {name: HOST.array(value) for name, value in state.items() if is_array(value)}
        values = json.loads(_as_json({name: value for name, value in state.items() if name not in arrays}))
        saved = Saved(values, {name: name for name in arrays}, lambda name, shape: arrays[name])
        return cls(problem, saved, history, counts, sum(each.nbytes for each in arrays.values()))


def _write(path: Path, problem: dict[str, Any], state: Record, history: Sequence[Iteration], counts: Counts) -> None:
    arrays = {name: value for name, value in state.items() if is_array(value)}
    first_names = {id(array): name for name, array in reversed(arrays.items())}  # An array is stored only once.
    header = {
        "format": FORMAT,
        "version": VERSION,
        "problem": problem,
        "state": {name: value for name, value in state.items() if name not in arrays},
        "arrays": {name: first_names[id(array)] for name, array in arrays.items()},
        "history": [vars(row) for row in history],
        "counts": asdict(counts),
    }
    _write_archive(path, header, {name: HOST.array(arrays[name]) for name in first_names.values()})


def _typed(kind: Any, values: dict[str, Any]) -> Any:
    """A dataclass from the values that it knows, each of its field's type."""
    known: dict[str, Any] = {field.name: field.type for field in fields(kind) if field.name in values}
    for name, expected in known.items():
        if type(values[name]) not in ((int, float) if expected is float else (expected,)):
            raise TypeError(name)
    return kind(**{name: expected(values[name]) for name, expected in known.items()})


def _read(path: Path, team: Team) -> Checkpoint:
    file = Archive(path)
    header = file.header()
    try:
        if header["format"] != FORMAT:
            raise Unfit("is not sarc_mf's")
        if (version := header["version"]) not in range(1, VERSION + 1):
            raise Unfit(f"has format version {version}, which needs a newer sarc_mf")
        values, members = migrations.migrated(header["state"], header["arrays"], version)
        if not all(isinstance(name, str) for name in (*members, *members.values())):
            raise Unfit(DAMAGED)
        state = Saved(values, members, file.array, team)
        history = [_typed(Iteration, row) for row in header["history"]]
        return Checkpoint({**header["problem"]}, state, history, _typed(Counts, header["counts"]), file.size)
    except (KeyError, TypeError, AttributeError, OverflowError) as error:
        raise Unfit(DAMAGED) from error


class CheckpointFile:
    """The place where one solve keeps its checkpoint.

    Under MPI each rank writes a part of its own, named for its generation, and the file itself says
    which generation is whole. It changes only when every part is on the disk.
    """

    def __init__(self, path: str | os.PathLike[str], team: Team) -> None:
        self.path = Path(path).absolute()  # A simulation may change the working folder.
        self._team, self._generation = team, 0

    @contextlib.contextmanager
    def refusing(self, path: Path | None = None) -> Iterator[None]:
        """Turns `Unfit` into the error that the user sees."""
        try:
            yield
        except Unfit as reason:
            advice = "It is untouched; move it, or name another file."
            raise ValueError(f"checkpoint {str(path or self.path)!r} {reason}. {advice}") from reason.__cause__

    def _part(self, generation: int) -> Path:
        return self.path.with_name(f"{self.path.name}.{generation}-{self._team.rank}")

    def _read(self, path: Path) -> Checkpoint:
        with self.refusing(path):
            return _read(path, self._team)

    def _find(self, resume: bool) -> int | None:
        """The generation that there is to resume from. Without MPI it is 0."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint {str(self.path)!r} is not in an existing folder")
        if self._team.rank or not self.path.exists():
            return None
        if not resume:
            raise FileExistsError(f"checkpoint {str(self.path)!r} exists; pass resume=True, or name another file")
        index = self._read(self.path).problem
        found, ranks = index.get("ranks"), self._team.ranks if self._team.distributed else None
        with self.refusing():
            if found != ranks:
                described = [f"{count} MPI ranks" if count else "a solve without MPI" for count in (found, ranks)]
                raise Unfit(f"was written by {described[0]}, and cannot be resumed by {described[1]}")
            if ranks and type(index.get("generation")) is not int:
                raise Unfit(DAMAGED)
        return index["generation"] if ranks else 0

    def load(self, resume: bool) -> Checkpoint | None:
        """What there is to resume from. An existing file is never replaced without `resume`."""
        team = self._team
        if (generation := team.first(team.together(lambda: self._find(resume)))) is None:
            return None
        self._generation = generation
        return team.together(lambda: self._read(self._part(generation) if team.distributed else self.path))

    def store(self, problem: dict[str, Any], state: Record, history: Sequence[Iteration], counts: Counts) -> None:
        team = self._team
        if not team.distributed:
            _write(self.path, problem, state, history, counts)
            return
        index = {"ranks": team.ranks, "generation": self._generation + 1}
        team.together(lambda: _write(self._part(self._generation + 1), problem, state, history, counts))
        team.together(lambda: None if team.rank else _write(self.path, index, {}, [], Counts()))
        self._generation += 1
        for older in (1, 2):  # A job that died may have left the second.
            with contextlib.suppress(OSError):
                self._part(self._generation - older).unlink()
