"""Uses onbeat as a user's program would, and describes what it finds.

The same code runs under a release, to record it, and under today's onbeat, to compare. So it imports only
public names. Each function expects a copy of a release's folder as the working folder.
"""

import inspect
import typing
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import onbeat
from onbeat.cli import cli

# No verdict may depend on how fast the machine is.
UNHURRIED = "--budget 60s --ticks 3"
REPORT_COMMANDS = {
    "inspect": "inspect knee.toml",
    "inspect_steps": "inspect cycles.toml --no-boards",
    "verify": "verify bundles/float_x86 --data walk.csv --stress",
    "verify_steps": "verify bundles/steps_cwt",
    "verify_failed": "verify bundles/int8_cortex_m --max-error 1e-9 --save-case failed.npz",
    "profile_measured": f"profile bundles/float_x86 --layers {UNHURRIED}",
    "profile_estimated": f"profile bundles/float_cortex_m --layers {UNHURRIED}",
    "check": "check knee.toml --out checked --stress",
    "doctor": "doctor",
}
EXIT_CODE_COMMANDS = [
    "--help",
    "--version",
    "targets",
    "build knee.toml --out built",
    "run bundles/float_x86 --data walk.csv --out torque.csv",
    "firmware bundles/float_cortex_m --out firmware.elf",
    "profile bundles/float_x86 --budget 1ns --ticks 3",
    "build knee.toml --precision int8 --max-error 1e-9 --out too_tight",
    "build absent.toml",
    "build knee.toml --no-such-flag",
    "check absent.toml",
    "verify bundles/float_cortex_m --on host",
    "build knee.toml --cc false --out no_compiler",
]


def exit_codes():
    """Runs each command line, and returns its exit code. The reports go to `reports/`."""
    lines = [f"{line} --json reports/{name}.json" for name, line in REPORT_COMMANDS.items()]
    lines += EXIT_CODE_COMMANDS
    runner = CliRunner(env={"PATH": ""})  # or `doctor` would name this machine's programs
    return {line: runner.invoke(cli, line.split(), catch_exceptions=False).exit_code for line in lines}


def commands():
    """For each command, its arguments in order, its flags, and those flags that must be given."""
    described = {}
    for name, command in cli.commands.items():
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
        flags = {}
        for option in options:
            for spelling in [*option.opts, *option.secondary_opts]:
                flags[spelling] = _kind_of_option(option)
        described[name] = {
            "arguments": ["one" if argument.nargs == 1 else "several" for argument in arguments],
            "flags": flags,
            "required": [option.opts[0] for option in options if option.required],
        }
    return described


def _kind_of_option(option):
    if option.is_flag:
        return "switch"
    return "repeated value" if option.multiple else "value"


def parameters_of(function):
    """The names of its arguments: those that go by position, those that must be given, and all."""
    positional = []
    required = []
    keywords = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords += _unpacked_keywords(function, name)
            continue
        keywords.append(name)
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            positional.append(name)
        if parameter.default is parameter.empty:
            required.append(name)
    return {"positional": positional, "required": required, "keywords": keywords}


def _unpacked_keywords(function, name):
    """The keys of the TypedDict in an annotation such as `**options: Unpack[ModelOptions]`."""
    (options,) = typing.get_args(typing.get_type_hints(function)[name])
    return list(options.__annotations__)


def functions():
    """The parameters of each public function, and of each method of the two public classes."""
    found = {}
    for name in onbeat.__all__:
        value = getattr(onbeat, name)
        if inspect.isfunction(value):
            found[name] = parameters_of(value)
    for owner in (onbeat.Bundle, onbeat.Runner):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            if name == "__init__" or not name.startswith("_"):
                found[f"{owner.__name__}.{name}"] = parameters_of(method)
    return found


def constants():
    values = {name: getattr(onbeat, name) for name in onbeat.__all__}
    return {name: int(value) for name, value in values.items() if isinstance(value, int)}


def errors():
    """Each exception's exit code, and the public exceptions that catch it."""
    values = {name: getattr(onbeat, name) for name in onbeat.__all__}
    kinds = {name: value for name, value in values.items() if inspect.isclass(value)}
    kinds = {name: kind for name, kind in kinds.items() if issubclass(kind, Exception)}
    described = {}
    for name, kind in kinds.items():
        caught_by = [other for other in kinds if issubclass(kind, kinds[other])]
        described[name] = {"exit_code": getattr(kind, "exit_code", None), "caught_by": caught_by}
    return described


def results():
    """What each public function returns, in cases that leave few fields empty."""
    unhurried = {"budget": "60s", "ticks": 3, "layers": True}
    runner = onbeat.load("bundles/float_x86")
    try:
        onbeat.build("absent.toml")
    except onbeat.OnbeatError as error:
        refusal = error
    return {
        "build": [
            onbeat.build("knee.toml", "board.toml", "built", precision="int8"),
            *(onbeat.Bundle(path) for path in sorted(Path("bundles").iterdir())),
        ],
        "load": runner,
        "load.run": runner.run(np.zeros((9, 2), np.float32)),
        "run": onbeat.run("bundles/float_x86", "walk.csv"),
        "verify": [
            onbeat.verify("bundles/float_x86", "walk.csv", stress=True),
            onbeat.verify("bundles/int8_cortex_m", max_error=1e-9, save_case="failed.npz"),
        ],
        "profile": [
            onbeat.profile("bundles/float_x86", **unhurried),
            onbeat.profile("bundles/float_cortex_m", **unhurried),
        ],
        "inspect": onbeat.inspect("knee.toml", boards=True),
        "check": onbeat.check("knee.toml", out="checked", stress=True),
        "demo": onbeat.demo(ticks=2),
        "doctor": onbeat.doctor(),
        "list_targets": onbeat.list_targets(),
        "error": refusal,
    }


def attributes(values):
    """The public attributes of all that can be reached from these results, by the way that leads there."""
    found = defaultdict(set)

    def visit(value, path, ancestors):
        if type(value) in ancestors:  # some results hold others of their own class, without end
            return
        if isinstance(value, Mapping):
            for item in value.values():
                visit(item, f"{path}[]", ancestors)
        elif type(value).__module__.startswith("onbeat"):
            for name in _public_names(value):
                found[path].add(name)
                visit(getattr(value, name), f"{path}.{name}", {*ancestors, type(value)})
        elif isinstance(value, list | tuple):
            for item in value:
                visit(item, f"{path}[]", ancestors)

    for name, value in values.items():
        visit(value, name, set())
    return {path: sorted(names) for path, names in found.items()}


def _can_be_read(value, name):
    """A property may hold only for some values, such as a fact of a board that the host lacks."""
    try:
        getattr(value, name)
    except Exception:
        return False
    return True


def _public_names(value):
    """Fields, properties and methods, without those that each tuple or exception has."""
    inherited = {*dir(tuple), *dir(Exception)} - set(getattr(value, "__struct_fields__", ()))
    names = [name for name in dir(value) if not name.startswith("_") and name not in inherited]
    names = [name for name in names if _can_be_read(value, name)]
    # A class method is onbeat's way to make the result, and no part of it.
    return [name for name in names if not isinstance(inspect.getattr_static(value, name), classmethod)]
