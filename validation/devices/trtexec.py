"""Fetches and reads the files that NVIDIA's trtexec exports when a bundle's script runs on a Jetson."""

import io
import json
import re
import tarfile
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from onbeat.compiler.errors import InputError
from onbeat.compiler.files.reading import read_file
from onbeat.targets.manifest import Manifest
from onbeat.targets.runtimes.engine import CASES, SCRIPT

from .place import Place, PlaceKind
from .shell import Shell, ssh_command

TIMES_FILE = "times.json"
BOARD_TIME_S = 1800  # building an engine on a Nano takes minutes
_LENGTH_DIGITS = 20  # the board pads the length of its reply to this width


@dataclass(frozen=True)
class Jetson:
    """The board that some exports came from."""

    name: str
    is_tied_to_bundle: bool  # the exports hold the hashes of the bundle's files

    @property
    def warnings(self) -> list[str]:
        if self.is_tied_to_bundle:
            return []
        return [f"Nothing ties these results to this bundle, as they do not come from its {SCRIPT}."]


@dataclass(frozen=True)
class Exports:
    """The files that the script left in its folder `results`."""

    origin: Path  # the folder, as messages name it
    read: Callable[[str], bytes | None]  # gives None for a file that is not there

    @classmethod
    def at(cls, path: Path) -> "Exports":
        """From a copy of that folder, or from a file of times alone."""
        if not path.is_dir():
            return cls(path.parent, {TIMES_FILE: read_file(path)}.get)

        def read(name: str) -> bytes | None:
            return read_file(path / name) if (path / name).exists() else None

        return cls(path, read)

    @classmethod
    def over_ssh(cls, host: str, files: Mapping[str, bytes]) -> "Exports":
        """Send these files of a bundle to a Jetson, and run the script among them."""
        archive = _pack(files)
        script = (
            f"head -c {len(archive)} | tar -xmf - && sh {SCRIPT} >&2 && tar -cf results.tar -C results . && "
            f"printf %{_LENGTH_DIGITS}d $(wc -c < results.tar) && cat results.tar"
        )
        with closing(Shell(host, ssh_command(host), script)) as shell:
            shell.send(archive)
            length = int(shell.receive(_LENGTH_DIGITS, BOARD_TIME_S))
            returned = shell.receive(length)
        return cls(Path(f"{host}:results"), _unpack(returned).get)

    def entries(self, name: str) -> list[dict[str, object]]:
        """The content of one of trtexec's JSON files."""
        content = self.read(name)
        if content is None:
            raise InputError(
                f"{self.origin / name} is missing.", f"Give the folder `results` that {SCRIPT} made."
            )
        # trtexec prints these as C++ does, which JSON does not take.
        text = re.sub(r"(?<=[\[, ])-?(nan|inf)\b", "NaN", content.decode("utf-8-sig"))
        return json.loads(text)

    def board(self, manifest: Manifest) -> Jetson:
        """The board that made them. The exports of another build are refused."""
        hashes = self.read("hashes.txt")
        if hashes:
            for file in (manifest.library_file, CASES):
                if manifest.files[file].encode() not in hashes:
                    raise InputError(
                        f"{self.origin} holds the results of another build.", f"Run this bundle's {SCRIPT}."
                    )
        name = (self.read("board.txt") or b"an unnamed board").decode(errors="replace").strip(", \n")
        if "TensorRT" not in name:
            name += ", TensorRT"
        return Jetson(name, is_tied_to_bundle=bool(hashes))


def check_results_option(manifest: Manifest, on: str | None, path: Path | None) -> None:
    """Refuse `--results` where it has no meaning."""
    if path and (on or not manifest.runtime_record.builds_engine):
        raise InputError("--results is for a TensorRT bundle, without --on.", "Leave out one of them.")


def find_exports(
    manifest: Manifest,
    read_bundle_file: Callable[[str], bytes],
    place: Place,
    path: Path | None,
    *,
    has_own_data: bool,
) -> Exports | None:
    """What trtexec exported, from `path` or over SSH. None if the options ask for an ordinary run."""
    if not manifest.runtime_record.builds_engine or not (path or place.kind is PlaceKind.SSH):
        return None
    if has_own_data:
        raise InputError("trtexec runs only the cases that the bundle holds.", "Give --data to the build.")
    if path:
        return Exports.at(path)
    files = {name: read_bundle_file(name) for name in (manifest.library_file, SCRIPT, CASES)}
    return Exports.over_ssh(place.address, files)


def _pack(files: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def _unpack(packed: bytes) -> dict[str, bytes]:
    files = {}
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for member in archive:
            file = archive.extractfile(member) if member.isfile() else None
            if file:
                files[Path(member.name).name] = file.read()
    return files
