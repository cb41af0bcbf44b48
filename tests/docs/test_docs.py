import re
from pathlib import Path

import msgspec
import pytest

import onbeat
from onbeat.compiler.importers.catalogue import catalogue
from onbeat.compiler.importers.machines.kernels import KERNELS
from onbeat.compiler.importers.machines.plain_file import FIELDS, KERNEL_FIELDS
from onbeat.compiler.recipe import Recipe, load_recipe
from onbeat.compiler.signal.steps import KINDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^):#]+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_python_example_runs(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], names := {})
    assert names["torque"].shape == (1,)


def test_the_recipe_page_has_a_valid_example_and_names_each_key(tmp_path):
    (path := tmp_path / "recipe.toml").write_text(blocks("docs/recipes.md", "toml")[0])
    assert load_recipe(path).gate.input == "gait_cycle"
    words = set(
        re.findall(r"\w+", "".join((ROOT / f"docs/{p}.md").read_text() for p in ("recipes", "checks")))
    )
    _, sections = msgspec.json.schema_components([Recipe])
    assert {key for section in sections.values() for key in section["properties"]} <= words


def test_the_pages_on_signals_have_valid_examples_and_name_each_step_and_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in ("docs/cwt.md", "docs/signals.md"):
        Path("chain.toml").write_text(blocks(page, "toml")[0])
        assert onbeat.inspect("chain.toml").interface.chain
    exec(blocks("docs/signals.md", "python")[0], names := {})
    assert names["x"].shape == (200, 4) and list(names["rows"][:2]) == [0, 20]
    words = set(
        re.findall(r"`(\w+)", "".join((ROOT / f"docs/{p}.md").read_text() for p in ("signals", "cwt")))
    )
    assert {*KINDS, *(key for kind in KINDS.values() for key in kind.__struct_fields__)} <= words


def test_the_table_of_what_is_supported_is_the_codes():
    assert (ROOT / "docs/supported.md").read_text() == catalogue() + "\n"


def test_the_page_on_plain_files_has_a_valid_example_and_names_each_field(tmp_path):
    (path := tmp_path / "model.json").write_text(blocks("docs/plain-files.md", "json")[0])
    assert "kernel machine" in onbeat.inspect(path).layers[-1].operation
    words = set(re.findall(r"\w+", (ROOT / "docs/plain-files.md").read_text()))
    assert {
        *KERNELS,
        *KERNEL_FIELDS,
        *FIELDS,
        *(name for names in FIELDS.values() for name in names),
    } <= words
