"""A bundle on disk."""

from dataclasses import dataclass
from pathlib import Path

from onbeat.targets.manifest import GOLDEN, MANIFEST, read_checked, read_manifest
from onbeat.validation.data.arrays import read_arrays
from onbeat.validation.data.dataset import Data
from onbeat.validation.devices.host import Runner
from onbeat.validation.devices.runtimes import RuntimeRunner


@dataclass(frozen=True)
class Cost:
    flash_bytes: int
    ram_bytes: int
    step_us: float | None  # typical, and back to back
    kind: str  # "measured" or "estimated"


class Bundle:
    def __init__(self, path: Path, notes: tuple[str, ...] = (), costs: tuple[Cost, ...] = ()) -> None:
        self.path = path
        self.manifest = read_manifest(path)
        self.notes = notes  # from the build, if this object came from one
        self.costs = costs  # the same: before and after quantising

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Bundle({str(self.path)!r})"

    def read(self, name: str) -> bytes:
        return read_checked(self.path, self.manifest, name)

    @property
    def library(self) -> bytes:
        return self.read(self.manifest.library_file)

    def golden(self) -> Data:
        return read_arrays(self.path / GOLDEN, self.read(GOLDEN), self.manifest.interface)

    def check_files(self) -> None:
        for name in self.manifest.files:
            self.read(name)

    def own_and_source_files(self) -> list[Path]:
        source = self.manifest.source
        built_from = [record.path for record in (source.model, source.recipe, *source.companions) if record]
        return [self.path / name for name in (MANIFEST, *self.manifest.files, *built_from)]

    def load(self) -> Runner:
        kind = Runner if self.manifest.runtime == "c" else RuntimeRunner
        return kind(self.manifest, self.library)
