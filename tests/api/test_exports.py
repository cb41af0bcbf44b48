"""A program can name each type that it gets from onbeat."""

import inspect
from dataclasses import is_dataclass
from typing import get_args, get_type_hints

import msgspec

import onbeat
from onbeat import exports


def classes_in(annotation):
    """onbeat's classes in an annotation such as `list[Finding] | None`."""
    found = set()
    if inspect.isclass(annotation) and annotation.__module__.startswith("onbeat"):
        found.add(annotation)
    for argument in get_args(annotation):
        found |= classes_in(argument)
    return found


def classes_behind(cls):
    """Those of its public fields, and those that its public methods and properties return."""
    found = set()
    if is_dataclass(cls) or issubclass(cls, msgspec.Struct | tuple):
        for name, annotation in get_type_hints(cls).items():
            if not name.startswith("_"):
                found |= classes_in(annotation)
    if cls in (onbeat.Bundle, onbeat.Runner):
        for name, member in inspect.getmembers(cls, inspect.isfunction):
            if not name.startswith("_"):
                found |= classes_in(get_type_hints(member).get("return"))
    return found


def test_each_type_that_a_public_function_returns_is_exported():
    public = [getattr(onbeat, name) for name in onbeat.__all__]
    waiting = {onbeat.Manifest}  # of `Bundle.manifest`
    for function in filter(inspect.isfunction, public):
        waiting |= classes_in(get_type_hints(function)["return"])
    reached = set()
    while waiting:
        cls = waiting.pop()
        reached.add(cls)
        if cls.__name__ != "Chain":  # its steps are the compiler's own
            waiting |= classes_behind(cls) - reached
    assert {onbeat.CheckReport, onbeat.OutputError, onbeat.Results} <= reached
    assert sorted(cls.__name__ for cls in reached if cls not in public) == []


def test_the_list_of_public_names_is_that_of_the_exports():
    assert sorted(onbeat.__all__) == sorted(name for name in vars(exports) if name[0].isalpha())
