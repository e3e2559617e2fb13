"""A report as text, as HTML and in plain Python types."""

import html
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kshape.studies._report.picture import Table


def cell_text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def rows_of_text(table: Table) -> list[list[str]]:
    """The table's cells as text, with the header first."""
    return [list(table), *(list(map(cell_text, row)) for row in zip(*table.values(), strict=True))]


def _cells(tag: str, texts: Iterable[str]) -> str:
    escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
    return "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in escaped)


class Page(NamedTuple):
    facts: list[tuple[str, str]]
    tables: list[tuple[str, list[list[str]]]]  # titles and rows

    def text(self) -> str:
        lines = [
            textwrap.fill(text, 100, initial_indent=f"{name:<17}", subsequent_indent=" " * 17)
            for name, text in self.facts
        ]
        for title, rows in self.tables:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
        return "\n".join(lines)

    def html(self) -> str:
        facts = (f"<tr>{_cells('th', [name])}{_cells('td', [text])}</tr>" for name, text in self.facts)
        parts = ["<table>", *facts, "</table>"]
        for title, (header, *rows) in self.tables:
            parts += [f"<table><caption>{title}</caption><tr>{_cells('th', header)}</tr>"]
            parts += [*(f"<tr>{_cells('td', row)}</tr>" for row in rows), "</table>"]
        # The classes tell notebooks not to read dollar signs as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


class Paged:
    """A report that prints as its page."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._page().text()

    __repr__ = __str__

    def to_html(self) -> str:
        """The report as HTML, as a notebook shows it."""
        return self._page().html()

    _repr_html_ = to_html


def plain_values(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist()
    if isinstance(value, dict):
        return {name: plain_values(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(entry) for entry in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
