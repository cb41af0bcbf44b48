"""An error of the operating system gets one message, and a bundle's header hides none of the C library's."""

import errno
import resource
import subprocess
from pathlib import Path

import pytest

import onbeat
from onbeat.compiler.naming import RESERVED_NAMES
from tests.support import ONBEAT, refusal, run, tool
from tests.support.projects import project


def test_a_full_temporary_folder_gives_one_message(tmp_path, monkeypatch):
    # Under the limit, Python would leave cut-off bytecode behind, on which later imports fail.
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def allow_only_tiny_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    command = [ONBEAT, "build", project(tmp_path), "--out", tmp_path / "bundle"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=allow_only_tiny_files)
    assert done.returncode == 3
    assert done.stderr.splitlines() == [
        "error: the system reports: File too large.",
        "       Make room on the disk, or set TMPDIR to a folder that has room.",
    ]


def test_an_output_that_cannot_be_written_gives_one_message():
    with open("/dev/full", "w") as full:
        done = subprocess.run([ONBEAT, "targets"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 3
    assert done.stderr.splitlines()[0] == "error: the system reports: No space left on device."
    assert len(done.stderr.splitlines()) == 2


@pytest.mark.parametrize(
    ("error", "named"), [(OSError(errno.EMFILE, "Too many open files"), "ulimit"), (MemoryError(), "memory")]
)
def test_python_gets_a_cannot_run_error_and_check_a_verdict(tmp_path, monkeypatch, error, named):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("onbeat.targets.toolchain.TemporaryDirectory", fail)
    with pytest.raises(onbeat.CannotRunError, match=named):
        onbeat.build(project(tmp_path), out=tmp_path / "bundle")
    report = onbeat.check(project(tmp_path), out=tmp_path / "checked")
    assert report.exit_code == 3
    assert named in report.failures[0]


@pytest.mark.parametrize("name", ["features", "signal", "endian"])
def test_a_recipe_named_as_a_header_still_lets_that_header_be_included(build, tmp_path, name):
    source = tmp_path / f"{name}.toml"
    source.write_text('rate_hz = 200\ninputs = ["a"]\n[[signal]]\nop = "rectify"')
    bundle = build(source)
    assert bundle.manifest.name == f"model_{name}"
    headers = f'#include <stdio.h>\n#include <signal.h>\n#include <stdlib.h>\n#include "model_{name}.h"\n'
    (tmp_path / "main.c").write_text(headers + "int main(void) { return raise(0); }\n")
    run(tool("gcc"), "-Werror", f"-I{bundle.path}", "-fsyntax-only", tmp_path / "main.c")
    assert "cannot name the C files" in refusal("build", source, "--name", name.capitalize())


def test_each_header_that_the_standard_headers_include_by_a_bare_name_is_reserved(tmp_path):
    standard = "assert ctype errno math pthread signal stdint stdio stdlib string time unistd wchar".split()
    (tmp_path / "all.c").write_text("".join(f"#include <{name}.h>\n" for name in standard))
    included = run(tool("gcc"), "-D_GNU_SOURCE", "-M", tmp_path / "all.c").stdout.split()
    bare = {path.stem for path in map(Path, included) if path.parent.name == "include"}
    assert {name for name in bare if name.isidentifier()} <= RESERVED_NAMES
    assert "features" in bare
