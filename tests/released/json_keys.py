"""Compares the keys of two JSON documents."""

import json


def lost_keys(old_path, new_path):
    """The keys of the old file that the new one lacks, or that now hold another kind of value."""
    old_kinds = _kinds_by_key(json.loads(old_path.read_text()))
    new_kinds = _kinds_by_key(json.loads(new_path.read_text()))
    lost = []
    for key, kinds in old_kinds.items():
        if key not in new_kinds:
            lost.append(key)
        elif kinds and new_kinds[key] and not kinds & new_kinds[key]:
            lost.append(f"{key} was a {kinds.pop()}")
    return lost


def _kinds_by_key(document):
    """The kinds of value under each nested key. The items of a list count as one, and null as no kind."""
    found = {}

    def visit(value, key):
        kinds = found.setdefault(key, set())
        if isinstance(value, dict):
            kinds.add("object")
            for name, item in value.items():
                visit(item, f"{key}.{name}")
        elif isinstance(value, list):
            kinds.add("list")
            for item in value:
                visit(item, f"{key}[]")
        elif isinstance(value, bool):
            kinds.add("truth value")
        elif isinstance(value, str):
            kinds.add("string")
        elif value is not None:
            kinds.add("number")

    visit(document, "")
    return found
