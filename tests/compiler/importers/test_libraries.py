"""The records of libraries and file formats name code that exists, and the references stand alone."""

import ast
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

from onbeat.compiler.importers.libraries import FORMATS, LIBRARIES, Adapter, LibraryName, load
from onbeat.validation.reference import libraries as references

OLDEST_PYTHON_OF_A_REFERENCE = (3, 9)


def test_each_name_that_a_manifest_may_store_has_a_record():
    assert set(get_args(LibraryName)) == set(LIBRARIES)


@pytest.mark.parametrize("file_format", FORMATS, ids=lambda file_format: file_format.suffixes[0])
def test_each_file_format_has_its_importer(file_format):
    assert callable(load(file_format.importer))


@pytest.mark.parametrize("library", LIBRARIES.values(), ids=lambda library: library.name)
def test_each_library_has_the_code_that_its_record_names(library):
    if library.live:
        assert callable(load(library.live.importer))
    if isinstance(library.reference, Adapter):
        module, function = library.reference.place.split(":")
        assert callable(getattr(import_module(f"{references.__name__}.{module}"), function))


@pytest.mark.parametrize("family", ["keras", "onnx", "tflite"])
def test_the_walker_joins_each_table_of_converters_and_no_two_share_a_name(family):
    table_name = "LAYERS" if family == "keras" else "OPERATORS"
    walker = import_module(f"onbeat.compiler.importers.{family}.walker")
    names = []
    for path in Path(walker.__file__).parent.glob("*.py"):
        if path.stem != "walker" and f"\n{table_name}: dict" in path.read_text():
            names += getattr(import_module(f".{path.stem}", walker.__package__), table_name)
    assert sorted(names) == sorted(getattr(walker, table_name))


def test_the_references_have_the_syntax_of_an_older_python():
    for path in Path(references.__file__).parent.glob("*.py"):
        ast.parse(path.read_text(), path.name, feature_version=OLDEST_PYTHON_OF_A_REFERENCE)
