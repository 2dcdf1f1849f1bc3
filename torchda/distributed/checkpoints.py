"""A run's checkpoints, in a folder that all ranks see.

    manifest                        the rows done, and all that makes it this run
    members-ROWS/MEMBER             each member after that many rows, from the rank that has it
    estimates-FIRST-ROWS/RANK       a rank's mean and variance since the checkpoint before

The manifest is replaced last, and only what it lists counts. No file has more than one member, so
any number of ranks can continue, and each reads only its own.
"""

import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.core import storage
from torchda.distributed.fingerprint import Marks, differences
from torchda.distributed.team import Team

FORMAT_VERSION = 1
SET = re.compile(r"members-\d+|estimates-\d+-\d+")


class Checkpoints:
    """Attributes:
    rows: The rows that the last complete checkpoint holds, or 0.
    seed: That of the run in the folder, or None.
    """

    def __init__(self, team: Team, folder: storage.PathLike) -> None:
        self._team, self._folder = team, Path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        manifest: dict[str, Any] = {"stretches": [], "seed": None, "marks": {}}
        if (self._folder / "manifest").exists():
            manifest = self._read("manifest", "manifest")
        self._stretches: list[list[int]] = manifest["stretches"]  # first row, rows done, ranks
        self.seed, self._marks = manifest["seed"], manifest["marks"]
        if len(set(team.each(self.rows))) > 1:
            raise self._not_shared()

    @property
    def rows(self) -> int:
        return self._stretches[-1][1] if self._stretches else 0

    def require_same(self, marks_until: Callable[[int], Marks], rows: int) -> None:
        """A run may go on over more rows than it began with. All else must be as it was."""
        if self.rows > rows:
            raise ValueError(
                f"The checkpoint in {self._folder} is after {self.rows} rows, but y has only "
                f"{rows}. Give y from the first row of that run on, or name another folder."
            )
        if self.rows and (found := differences(self._marks, marks_until(self.rows))):
            raise ValueError(
                f"The checkpoint in {self._folder} is of another run, which differs in {found}. "
                "Give the same arguments to continue it, or name another folder."
            )

    def members(self, own: range, dim: int, like: Tensor) -> Float[Tensor, "n X"]:
        members = like.new_empty(len(own), dim)
        for row, member in zip(members, own, strict=True):
            row.copy_(self._read(f"members-{self.rows}/{member}", "member")["values"])
        return members

    def restore(self, estimates: Float[Tensor, "2 T x"], variables: Int[Tensor, " x"]) -> None:
        """Fill in the earlier rows of these variables, which are in ascending order."""
        variables = variables.cpu()
        for first, stop, ranks in self._stretches:
            missing, start = len(variables), self._team.rank * ranks // self._team.size
            # The likeliest file comes first. With as many ranks as before, it is the only one.
            for rank in (*range(start, ranks), *range(start)):
                file = self._read(f"estimates-{first}-{stop}/{rank}", "estimate")
                wanted = torch.isin(file["variables"], variables)
                slots = torch.searchsorted(variables, file["variables"][wanted])
                for rows, name in zip(estimates, ("mean", "var"), strict=True):
                    rows[first:stop, slots] = file[name][:, wanted].to(rows.device)
                if not (missing := missing - len(slots)):
                    break

    def save(
        self,
        own: range,
        members: Float[Tensor, "n X"],
        estimates: Float[Tensor, "2 rows x"],
        variables: Int[Tensor, " x"],
        seed: int,
        marks: Marks,
    ) -> None:
        team, first, stop = self._team, self.rows, estimates.shape[1]
        for member, values in zip(own, members, strict=True):
            self._write(f"members-{stop}/{member}", "member", values=values)
        mean, var = estimates[:, first:]
        name = f"estimates-{first}-{stop}"
        self._write(f"{name}/{team.rank}", "estimate", variables=variables, mean=mean, var=var)
        team.each(None)  # every rank's files are on the disk
        self._stretches = [*self._stretches, [first, stop, team.size]]
        if team.rank == 0:
            if not {str(x) for x in range(team.size)} <= _listed(self._folder / name):
                raise self._not_shared()
            self._write("manifest", "manifest", stretches=self._stretches, seed=seed, marks=marks)
            self._prune()

    def _prune(self) -> None:
        """Remove the members of before, and any set that a job left unfinished."""
        kept = {f"members-{self.rows}", *(f"estimates-{a}-{b}" for a, b, _ in self._stretches)}
        for name in _listed(self._folder) - kept:
            if SET.fullmatch(name):
                shutil.rmtree(self._folder / name)

    def _write(self, name: str, kind: str, **contents: Any) -> None:
        # A view would bring the whole of its storage into the file.
        plain = {
            key: x.to("cpu", copy=True) if isinstance(x, Tensor) else x
            for key, x in contents.items()
        }
        header = storage.header(f"distributed {kind}", FORMAT_VERSION)
        storage.write(header | plain, self._folder / name)

    def _read(self, name: str, kind: str) -> dict[str, Any]:
        return storage.read(self._folder / name, f"distributed {kind}", FORMAT_VERSION)

    def _not_shared(self) -> ValueError:
        return ValueError(
            f"The ranks do not see the same files in {self._folder}. Name one folder, on a file "
            "system that all of them share."
        )


def _listed(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir()}
