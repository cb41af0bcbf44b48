"""Old names."""  # TEMPORARY

from collections.abc import Callable
from typing import Any

from . import tables
from .table import Table, text_of
from .tables import remarks as remarks


def _old(make: Callable[..., Table]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        table = make(*arguments)
        titles = [">" + x.title if x.is_figure else x.title for x in table.headings]
        return titles, [list(map(text_of, row)) for row in table.rows]

    return call


overview = _old(tables.overview_table)
accuracy_table = _old(tables.accuracy_table)
stress_table = _old(tables.stress_table)
