"""Lines and tables on the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from onbeat.validation.wording import printable

MAX_ROWS = 12


def console() -> Console:
    plain = Console(highlight=False)
    return plain if plain.is_terminal else Console(highlight=False, width=200)


def styled(text: str, style: str = "") -> Text:
    """Names from users' files must not reach the terminal as markup or control codes."""
    encoding = console().encoding
    if "utf" not in encoding:
        text = text.replace("×", "x").replace("µ", "u").encode(encoding, "replace").decode(encoding)
    return Text(printable(text), style)


def say(text: str, style: str = "") -> None:
    console().print(styled(text, style), soft_wrap=True)


def show_progress(line: str) -> None:
    Console(stderr=True).print(styled(line, "dim"), soft_wrap=True)


def count(value: int) -> str:
    return f"{value:,}" if value else ""


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A title that starts with > is aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in titles:
        table.add_column(
            title.lstrip(">"), justify="right" if title.startswith(">") else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(
            *(
                styled(
                    cell,
                    {"pass": "green", "FAIL": "bold red", "ERROR": "bold red"}.get(
                        cell.partition(":")[0], ""
                    ),
                )
                for cell in row
            )
        )
    console().print(table)


def remarks(kind: str, texts: Iterable[str]) -> None:
    for text in texts:
        say(f"{kind}: {text}", "yellow")


def conclude(passed: bool, detail: str) -> None:
    say(f"{verdict(passed).upper()}: {detail}", "bold green" if passed else "bold red")


def verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"
