"""Filling the docs' tables from the stored results.

A page asks for a table with two comments, and all that is between them is replaced:

    <!-- results {"of": "swaps", "columns": ["script", "NLL"], "where": {"run": ["swapped"]}} -->
    <!-- end -->

"where" keeps the rows that have one of the listed values, and "with" those that have a figure.
Within a sentence, `<!-- figure {…} -->…<!-- end -->` asks for the mean of a table's only cell.
"""

import json
import re
from typing import Any

from benchmarks import ROOT

from . import STORED, Row, spread, table_lines

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ASKED = re.compile(r"(<!-- (results|figure) (\{.*?\}) -->).*?(<!-- end -->)", re.DOTALL)
# The digits of a column whose name has one of these words. Other means are whole numbers.
DIGITS = dict.fromkeys(["accuracy", "coverage", "seconds", "(1)", "(2)", "perplexity"], 1)
DIGITS |= dict.fromkeys(["AUROC", "time", "×"], 2)
DIGITS |= dict.fromkeys(["NLL", "RMSE", "error", "loss", "distance", "width"], 3)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, list | float):
        return str(value)
    digits = next((DIGITS[word] for word in DIGITS if word in column), None)
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):g}" if digits is None else f"{value:.{digits}f}"
    return spread(value[:1] if len(set(value)) == 1 else value, digits or 0)


def _chosen(asked: dict[str, Any]) -> tuple[dict[str, Any], list[Row]]:
    stored = json.loads((STORED / f"{asked['of']}.json").read_text(encoding="utf-8"))
    needed, where = asked.get("with", asked["columns"][0]), asked.get("where", {}).items()
    rows = [x for x in stored["rows"] if needed in x and all(x.get(k) in some for k, some in where)]
    if unknown := [column for column in asked["columns"] if not any(column in x for x in rows)]:
        raise ValueError(f"no row of {asked} has {unknown}")
    return stored, rows


def _table(asked: dict[str, Any]) -> str:
    (stored, rows), columns = _chosen(asked), asked["columns"]
    cells = ([_cell(column, row.get(column, "")) for column in columns] for row in rows)
    source = f"`{stored['command']}`, at {stored['commit']}; {stored['hardware']}."
    return "\n".join(["", "", *table_lines(columns, cells), "", source, ""])


def _figure(asked: dict[str, Any]) -> str:
    (row,), (column,) = _chosen(asked)[1], asked["columns"]
    return _cell(column, row[column]).partition(" ± ")[0]


def filled(text: str) -> str:
    def fill(found: re.Match[str]) -> str:
        write = _table if found[2] == "results" else _figure
        return found[1] + write(json.loads(found[3])) + found[4]

    return ASKED.sub(fill, text)
