"""Writes `report/`: one self-contained page, and its tables as CSV, Markdown and LaTeX."""

import base64
from pathlib import Path

import jinja2

from routing_rl.comparison import figures, statistics
from routing_rl.comparison.grouping import group_runs, show
from routing_rl.comparison.records import find_runs
from routing_rl.runs.files import write_atomically

TEMPLATE = Path(__file__).with_name("report.html.jinja")
OUTLINE = (
    "system.arrival_rate",
    "system.service_rates",
    "system.slots",
    "system.view.kind",
    "system.work.kind",
    "system.arrivals.kind",
    "scored_on.jobs",
)


def write_report(root: Path) -> tuple[Path, str]:
    """The path of the page, and the tables as text."""
    records = find_runs(root)
    problems = group_runs(records)
    summaries = [statistics.summary_table(problem) for problem in problems]
    paired = [statistics.paired_table(problem) for problem in problems]
    runs = statistics.runs_table(records)

    folder = root / "report"
    folder.mkdir(exist_ok=True)
    tables = {"summary": statistics.stacked(summaries), "paired": statistics.stacked(paired), "other_runs": runs}
    for name, table in tables.items():
        table.save(folder / name)

    sections = [
        {
            "outline": "; ".join(show(key, problem.settings[key]) for key in OUTLINE if key in problem.settings),
            "summary": summary.without_blanks(),
            "paired": differences,
            "curves": figures.learning_curves(problem),
            "indices": figures.indices(problem),
            "payments": figures.payments(problem),
            "cautions": dict.fromkeys(line for arm in problem.arms for each in arm.results for line in each.cautions),
            "maps": figures.routing_maps(problem),
        }
        for problem, summary, differences in zip(problems, summaries, paired, strict=True)
    ]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["inline"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    template = environment.from_string(TEMPLATE.read_text(encoding="utf-8"))
    page = template.render(
        name=root.resolve().name, runs=runs, sections=sections, sweeps=list(figures.sweeps(problems))
    )
    write_atomically(folder / "index.html", page.encode())
    text = [*(table.without_blanks().text() for table in summaries), runs.text() if runs.rows else runs.title]
    return folder / "index.html", "\n\n".join(text)
