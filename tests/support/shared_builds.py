"""Lets the tests of one run share the C compiler's work.

Many tests build the same small model. The compiler runs in a folder that holds all of its inputs, so an equal
command on equal files can take the files that the first such run made. Nothing is kept from run to run, and
a test that starts onbeat as a process of its own shares nothing.
"""

import os
import pickle
from hashlib import sha256
from pathlib import Path
from tempfile import mkstemp


def remembering(run, store):
    """Wraps `subprocess.run`. The folder `store` may be in use by several processes at once."""

    def run_or_recall(command, *arguments, **options):
        is_zig = isinstance(command, list | tuple) and Path(command[0]).name == "zig"
        if not is_zig or not options.get("cwd"):
            return run(command, *arguments, **options)

        folder = Path(options["cwd"])
        inputs = _contents(folder)
        entry = store / _digest(command, inputs)
        if entry.exists():
            done, outputs = pickle.loads(entry.read_bytes())
            for name, content in outputs.items():
                (folder / name).write_bytes(content)
            return done

        done = run(command, *arguments, **options)
        if done.returncode == 0:
            outputs = dict(_contents(folder).items() - inputs.items())
            _write_at_once(entry, pickle.dumps((done, outputs)))
        return done

    return run_or_recall


def _contents(folder):
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def _digest(command, files):
    hashes = {name: sha256(content).hexdigest() for name, content in files.items()}
    return sha256(repr([command, hashes]).encode()).hexdigest()


def _write_at_once(path, content):
    descriptor, draft = mkstemp(dir=path.parent)
    with open(descriptor, "wb") as file:
        file.write(content)
    os.rename(draft, path)  # not os.replace, which a test makes fail
