"""The pages of the manual, and their code blocks."""

import re

from tests.support import ROOT

_PATHS = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*/README.md"))]
PAGES = [str(path.relative_to(ROOT)) for path in _PATHS]


def text_of(page):
    return (ROOT / page).read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def prose_of(page):
    """The page without its code blocks."""
    return re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
