"""The latest state of a long optimisation, kept in the run directory until the run is whole."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ift.runs.folder import writing_to

_OWNER = "checkpoint_of"


@dataclass(frozen=True)
class CheckpointFile:
    folder: Path
    method: str
    fingerprint: str  # a checkpoint of another model, other data or other settings is ignored

    @property
    def path(self) -> Path:
        return self.folder / f".checkpoint-{self.method}.npz"

    def load(self) -> Mapping[str, np.ndarray] | None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                state = dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return state if str(state.pop(_OWNER, "")) == self.fingerprint else None

    def save(self, state: Mapping[str, np.ndarray]) -> None:
        partial = self.path.with_suffix(".partial.npz")
        with writing_to(self.folder):
            np.savez(partial, allow_pickle=False, **state, **{_OWNER: np.array(self.fingerprint)})
            partial.replace(self.path)


def checkpoints_in(folder: Path) -> list[Path]:
    return list(folder.glob(".checkpoint-*.npz"))
