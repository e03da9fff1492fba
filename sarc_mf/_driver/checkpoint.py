"""Checkpoint files. docs/checkpoints.md describes the format."""

import contextlib
import json
import os
import zipfile
import zlib
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .._linalg.spaces.team import Team
from .._linalg.spaces.work import Counts
from .._method.run import Saved
from .._model.result import Iteration

FORMAT, VERSION = "sarc_mf checkpoint", 1


@dataclass
class Checkpoint:
    problem: dict[str, Any]  # What must be the same when the solve is resumed.
    state: Saved
    history: list[Iteration]
    counts: Counts


def write(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file at once, and only when the new one is whole and on the disk."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "problem": checkpoint.problem,
        "state": checkpoint.state.numbers,
        "arrays": sorted(checkpoint.state.arrays),
        "history": [vars(row) for row in checkpoint.history],
        "counts": asdict(checkpoint.counts),
    }
    text = np.frombuffer(json.dumps(header, default=lambda number: number.item()).encode(), np.uint8)
    members: dict[str, Any] = {"header": text, **checkpoint.state.arrays}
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


def refusal(path: Path, reason: str) -> ValueError:
    return ValueError(f"checkpoint {str(path)!r} {reason}. It is untouched; move it, or name another file.")


def _from_known(kind: Any, values: dict[str, Any]) -> Any:
    names = {field.name for field in fields(kind)}
    return kind(**{name: value for name, value in values.items() if name in names})


def read(path: Path) -> Checkpoint:
    damage = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, NotImplementedError, OSError)
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(bytes(archive["header"]))
                ours, version = header["format"] == FORMAT, header["version"]
                if ours and version == VERSION:
                    return Checkpoint(
                        header["problem"],
                        Saved(header["state"], {name: archive[name] for name in header["arrays"]}),
                        [_from_known(Iteration, row) for row in header["history"]],
                        _from_known(Counts, header["counts"]),
                    )
        except damage as error:
            raise refusal(path, "is truncated, damaged, or not a sarc_mf checkpoint") from error
    raise refusal(path, f"has format version {version}, which needs a newer sarc_mf" if ours else "is not sarc_mf's")


class CheckpointFile:
    """The place where one solve keeps its checkpoint.

    Under MPI each rank writes a part of its own, named for its generation, and the file itself says
    which generation is whole. It changes only when every part is on the disk.
    """

    def __init__(self, path: str | os.PathLike[str], team: Team) -> None:
        self.path = Path(path).absolute()  # A simulation may change the working folder.
        self._team, self._generation = team, 0

    def _part(self, generation: int) -> Path:
        return self.path.with_name(f"{self.path.name}.{generation}-{self._team.rank}")

    def _find(self, resume: bool) -> Checkpoint | None:
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint {str(self.path)!r} is not in an existing folder")
        if self._team.rank or not self.path.exists():
            return None
        if not resume:
            raise FileExistsError(f"checkpoint {str(self.path)!r} exists; pass resume=True, or name another file")
        checkpoint = read(self.path)
        found, ranks = checkpoint.problem.get("ranks"), self._team.ranks if self._team.distributed else None
        if found != ranks:
            described = [f"{count} MPI ranks" if count else "a solve without MPI" for count in (found, ranks)]
            raise refusal(self.path, f"was written by {described[0]}, and cannot be resumed by {described[1]}")
        return checkpoint

    def load(self, resume: bool) -> Checkpoint | None:
        """What there is to resume from. An existing file is never replaced without `resume`."""
        team = self._team
        checkpoint = team.first(team.together(lambda: self._find(resume)))
        if checkpoint is None or not team.distributed:
            return checkpoint
        self._generation = checkpoint.problem["generation"]
        return team.together(lambda: read(self._part(self._generation)))

    def store(self, checkpoint: Checkpoint) -> None:
        team = self._team
        if not team.distributed:
            write(self.path, checkpoint)
            return
        index = Checkpoint({"ranks": team.ranks, "generation": self._generation + 1}, Saved({}, {}), [], Counts())
        team.together(lambda: write(self._part(self._generation + 1), checkpoint))
        team.together(lambda: None if team.rank else write(self.path, index))
        self._generation += 1
        for older in (1, 2):  # A job that died may have left the second.
            with contextlib.suppress(OSError):
                self._part(self._generation - older).unlink()
