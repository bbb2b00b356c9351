"""Filling the docs' tables from the stored results.

A page asks for a table with two comments, and all that is between them is replaced:

    <!-- results {"of": "swaps", "columns": ["script", "NLL"], "where": {"run": ["swapped"]}} -->
    <!-- end -->

"where" keeps the rows that have one of the listed values, and "with" those that have a figure.
"""

import json
import re
from typing import Any

from benchmarks import ROOT

from . import STORED, spread, table_lines

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLE = re.compile(r"(<!-- results (\{.*?\}) -->\n).*?(<!-- end -->)", re.DOTALL)
# The digits of a column whose name has one of these words. Other means are whole numbers.
DIGITS = {"accuracy": 1, "coverage": 1, "seconds": 1, "AUROC": 2, "time": 2}
DIGITS |= dict.fromkeys(["NLL", "RMSE", "error", "loss", "distance", "width"], 3)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, list | float):
        return str(value)
    digits = next((DIGITS[word] for word in DIGITS if word in column), None)
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):g}" if digits is None else f"{value:.{digits}f}"
    return spread(value[:1] if len(set(value)) == 1 else value, digits or 0)


def _table(asked: dict[str, Any]) -> str:
    stored = json.loads((STORED / f"{asked['of']}.json").read_text(encoding="utf-8"))
    columns, where = asked["columns"], asked.get("where", {}).items()
    rows = (
        [_cell(column, row.get(column, "")) for column in columns]
        for row in stored["rows"]
        if asked.get("with", columns[0]) in row and all(row[x] in some for x, some in where)
    )
    source = f"From `{stored['command']}` at commit {stored['commit']}, on {stored['hardware']}."
    return "\n".join(["", *table_lines(columns, rows), "", source, ""])


def filled(text: str) -> str:
    return TABLE.sub(lambda found: found[1] + _table(json.loads(found[2])) + found[3], text)
