"""The manual's links, names and examples are true to the code."""

import json
import re
import tomllib
from pathlib import Path

import msgspec
import pytest

import onbeat
from onbeat.cli import cli
from onbeat.compiler.importers.catalogue import catalogue
from onbeat.compiler.importers.machines.plain_file import FIELDS, KERNEL_FIELDS, KERNELS
from onbeat.compiler.recipe import load_recipe, recipe_file_type
from onbeat.compiler.signal.steps import KINDS
from onbeat.profiles import Profile
from tests.docs.pages import PAGES, blocks, prose_of, text_of
from tests.support import ROOT

# The manual also names these flags of trtexec, the benchmarks, the comparison and the tests.
OTHER_PROGRAMS_FLAGS = {"--fp16", "--int8", "--noTF32", "--only", "--models", "--shared", "--slow-share"}
OTHER_PROGRAMS_FLAGS |= {"--share", "--swaps", "--swap-seed", "--folder"}  # of `make mutants`


def links_of(page):
    """The file and the anchor of each link inside the repository. Either may be empty."""
    return re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", prose_of(page))


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(links_of, PAGES)))
def test_each_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for file, anchor in links_of(page):
        target = (ROOT / page).parent / file if file else ROOT / page
        if not target.exists():
            broken.append(file)
        elif anchor and anchor not in anchors_of(target):
            broken.append(f"{file}#{anchor}")
    assert not broken


def quoted_commands(page):
    """The inline code that starts with a command of onbeat, or with a flag."""
    quotes = re.findall(r"`([^`]+)`", prose_of(page))
    return [quote for quote in quotes if re.match(r"onbeat [a-z]|--\w", quote)]


def flags_of(command):
    flags = {"--help", "--version"}
    for parameter in command.params:
        flags.update(parameter.opts, parameter.secondary_opts)
    return flags


@pytest.mark.parametrize("page", list(filter(quoted_commands, PAGES)))
def test_each_command_and_flag_in_the_text_exists(page):
    all_flags = OTHER_PROGRAMS_FLAGS.union(*map(flags_of, cli.commands.values()))
    for quote in quoted_commands(page):
        words = quote.split()
        known = flags_of(cli.commands[words[1]]) if words[0] == "onbeat" else all_flags
        assert set(re.findall(r"--\w[\w-]*", quote)) <= known, quote


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize("page", pages_with("toml"))
def test_each_toml_block_has_the_keys_of_a_recipe_or_a_profile(page):
    for block in blocks(page, "toml"):
        keys = tomllib.loads(block).keys()
        assert any(keys <= set(kind.__struct_fields__) for kind in (recipe_file_type(), Profile)), block


@pytest.mark.parametrize("page", pages_with("json"))
def test_each_json_block_parses(page):
    assert all(json.loads(block) for block in blocks(page, "json"))


@pytest.mark.parametrize("page", pages_with("python"))
def test_each_python_block_compiles(page):
    assert all(compile(block, page, "exec") for block in blocks(page, "python"))


def names_after_running(page):
    """Runs the page's first Python block."""
    names = {}
    exec(blocks(page, "python")[0], names)
    return names


def test_the_python_example_runs(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    assert names_after_running("docs/python.md")["torque"].shape == (1,)


def test_the_recipe_page_has_a_valid_example_and_names_each_key(tmp_path):
    path = tmp_path / "recipe.toml"
    path.write_text(blocks("docs/recipes.md", "toml")[0])
    assert load_recipe(path).gate.input == "gait_cycle"
    words = set(re.findall(r"\w+", text_of("docs/recipes.md") + text_of("docs/checks.md")))
    _, sections = msgspec.json.schema_components([recipe_file_type()])
    for section in sections.values():
        assert section["properties"].keys() <= words


def test_the_pages_on_signals_have_valid_examples_and_name_each_step_and_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in ("docs/cwt.md", "docs/signals.md"):
        Path("chain.toml").write_text(blocks(page, "toml")[0])
        assert onbeat.inspect("chain.toml").interface.chain
    names = names_after_running("docs/signals.md")
    assert names["x"].shape == (200, 4)
    assert list(names["rows"][:2]) == [0, 20]
    words = set(re.findall(r"`(\w+)", text_of("docs/signals.md") + text_of("docs/cwt.md")))
    for op, kind in KINDS.items():
        assert {op, *kind.__struct_fields__} <= words


def test_the_table_of_what_is_supported_is_the_codes():
    assert text_of("docs/supported.md") == catalogue() + "\n"


def test_the_page_on_plain_files_has_a_valid_example_and_names_each_field(tmp_path):
    path = tmp_path / "model.json"
    path.write_text(blocks("docs/plain-files.md", "json")[0])
    assert "kernel machine" in onbeat.inspect(path).layers[-1].operation
    words = set(re.findall(r"\w+", text_of("docs/plain-files.md")))
    assert {*KERNELS, *KERNEL_FIELDS} <= words
    for kind, fields in FIELDS.items():
        assert {kind, *fields} <= words
