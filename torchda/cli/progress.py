"""What a training run keeps in its folder, beside its last checkpoint, in order to continue."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchda.cli.folders import read_json, write_json
from torchda.cli.settings import stored_numbers
from torchda.core import storage
from torchda.core.random import resolve_seed
from torchda.training.tuning import Tuned

FILE, VERSION = "tuning.json", 1
START = "classical filter"  # the search that the learned slots start from


class Progress:
    """The finished grid searches, with the seed and the data that they belong to.

    It is first written after a search, as nothing that lasts depends on the seed before that.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._path = folder / FILE
        self._given: dict[str, Tuned] = {}
        found = read_json(self._path, "tuning", VERSION, ("name", "seed", "data", "tuned"))
        # One of another name is from the run that `ckpt_path` resumes in this folder.
        own = found if found and found["name"] == name else {"name": name, "tuned": {}}
        self._contents: dict[str, Any] = storage.header("tuning", VERSION) | own

    def seed(self, configured: Any) -> int:
        """The configured seed, or the one that was drawn for this run."""
        return self._contents.setdefault("seed", resolve_seed(configured))

    def require_data(self, digest: str | None, path: Any) -> None:
        if self._contents.setdefault("data", digest) != digest:
            raise ValueError(
                f"The values in {path} are not those that the run in {self._path.parent} started "
                "with. Restore the file to continue it, or give hydra.run.dir a new folder."
            )

    def take(self, tuned: Tuned) -> None:
        """Start from a checkpoint's search."""
        self._given = {START: tuned}

    @property
    def searches(self) -> dict[str, Tuned]:
        """The results so far."""
        return self._given | self._contents["tuned"]

    def tuned(self, what: str, search: Callable[[], Tuned]) -> Tuned:
        """The result of the search, which is made only once in a run."""
        if what not in self.searches:
            self._contents["tuned"][what] = search()
            write_json(self._contents, self._path)
        origin = "ckpt_path" if what in self._given else self._path
        return dict(stored_numbers(self.searches[what], origin))


class Finished:
    """Another process's `Progress`, for one that neither searches nor writes."""

    def __init__(self, searches: dict[str, Tuned]) -> None:
        self.searches = searches

    def tuned(self, what: str, search: Callable[[], Tuned]) -> Tuned:
        return dict(self.searches[what])


Searches = Progress | Finished
