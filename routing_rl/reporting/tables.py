"""A table of plain text cells, and its forms for the terminal, CSV, Markdown and LaTeX. Text stays text in each."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from routing_rl.runs.files import write_atomically

MISSING = "-"
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def number(value: float | None, digits: int = 4) -> str:
    """`digits` significant digits, with trailing zeros kept so that a column reads evenly."""
    if value is None or math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "unstable"
    return f"{value:#.{digits}g}".rstrip(".") if abs(value) < 10**digits else f"{value:.0f}"


def ratio(value: float | None, reference: float | None) -> str:
    """Blank unless both are known and the reference is a positive cost."""
    if value is None or reference is None or not 0 < reference < math.inf:
        return MISSING
    return f"{value / reference:.3f}" if math.isfinite(value) else "unstable"


def span(interval: tuple[float, float] | None, digits: int = 4) -> str:
    if interval is None or not all(math.isfinite(end) for end in interval):
        return MISSING
    return f"[{number(interval[0], digits)}, {number(interval[1], digits)}]"


def printable(text: str) -> str:
    """Without line breaks and terminal control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def save(self, stem: Path) -> None:
        """Write the table three times, with the suffixes .csv, .md and .tex."""
        for suffix, text in ((".csv", self.csv()), (".md", self.markdown()), (".tex", self.latex())):
            write_atomically(stem.with_suffix(suffix), text.encode())

    def text(self) -> str:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for name in self.header:
            table.add_column(Text(printable(name)), no_wrap=True)
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        Console(file=(out := io.StringIO()), width=2000, color_system=None, force_jupyter=False).print(table)
        lines = [line.rstrip().replace("─", "-") for line in out.getvalue().splitlines()]
        return "\n".join([printable(self.title), *lines] if self.title else lines)

    def csv(self) -> str:
        def inert(cell: str) -> str:  # a spreadsheet would run these as formulas
            return "'" + cell if re.match(r"\s*[=+@-]", cell) and not re.fullmatch(r"[-+\d.e]+", cell) else cell

        csv.writer(out := io.StringIO()).writerows([inert(cell) for cell in row] for row in [self.header, *self.rows])
        return out.getvalue()

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            escaped = (re.sub(r"([\\`*|$~!]|\](?=[(\[])|(?<!\w)_)", r"\\\1", printable(cell)) for cell in cells)
            return "| " + " | ".join(cell.replace("&", "&amp;").replace("<", "&lt;") for cell in escaped) + " |\n"

        return line(self.header) + "|" + "---|" * len(self.header) + "\n" + "".join(map(line, self.rows))

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""

        def line(cells: list[str]) -> str:
            escaped = ("".join(LATEX.get(character, character) for character in printable(cell)) for cell in cells)
            return " & ".join(escaped) + " \\\\\n"

        top = f"\\begin{{tabular}}{{{'l' * len(self.header)}}}\n\\toprule\n{line(self.header)}\\midrule\n"
        return top + "".join(map(line, self.rows)) + "\\bottomrule\n\\end{tabular}\n"
