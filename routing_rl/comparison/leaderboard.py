"""The suite's table: each policy's cost over the optimum, or else over the best rule, task by task and in all."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from routing_rl.comparison.grouping import Arm, Problem, group_runs
from routing_rl.comparison.records import find_runs
from routing_rl.comparison.statistics import best_baseline
from routing_rl.errors import require
from routing_rl.reporting.tables import MISSING, WIDTH, Table, number, ratio, span
from routing_rl.runs.files import write_atomically
from routing_rl.runs.results import OPTIMAL

RESAMPLES = 4_000


@dataclass
class Entry:
    ratios: dict[str, list[float]] = field(default_factory=dict)  # by task, then seed
    events: float = 0.0  # of training, summed over the tasks for the mean seed
    seconds: float = 0.0
    unfinished: int = 0
    entered: bool = False  # or else it is a baseline

    @property
    def aggregate(self) -> float:
        logs = [np.log(ratios).mean() for ratios in self.ratios.values()]
        return math.exp(np.mean(logs)) if logs else math.nan


def bootstrap(ratios: Sequence[Sequence[float]]) -> tuple[float, float] | None:
    """Of the geometric mean, from resampling the tasks and then each one's seeds."""
    if len(ratios) < 2 or not np.isfinite(np.concatenate(ratios)).all():
        return None
    random, shape = np.random.default_rng(0), (RESAMPLES, len(ratios))
    means = np.stack([random.choice(np.log(seeds), (*shape, len(seeds))).mean(2) for seeds in ratios])
    drawn = np.take_along_axis(means, random.integers(len(ratios), size=(1, *shape)), 0)[0].mean(1)
    low, high = np.exp(np.quantile(drawn, [0.025, 0.975])).tolist()
    return low, high


def _reference(problem: Problem) -> Arm:
    optimum = next((arm for arm in problem.arms if arm.label == OPTIMAL), None)
    reference = optimum or best_baseline(problem)
    assert reference is not None, "the suite fixes the baselines"
    return reference


def _entries(root: Path) -> tuple[dict[str, Entry], dict[str, str], str]:
    """The entries, each task's reference, and the suite's name."""
    records = [record for record in find_runs(root) if record.suite and record.problem]
    names = {f"suite {suite['version']}" + ", quick" * suite["quick"] for record in records if (suite := record.suite)}
    require(len(names) == 1, f"{root} mixes runs of {' and '.join(sorted(names))}: give each its own hydra.sweep.dir.")
    entries, references = defaultdict[str, Entry](Entry), dict[str, str]()
    for record in records:
        if record.results is None:  # its settings were never resolved, so they would pass for another problem's
            entries[str(record.method.get("agent.name"))].unfinished += 1
    for problem in group_runs([record for record in records if record.results]):
        task, reference = (problem.arms[0].records[0].suite or {})["task"], _reference(problem)
        require(task not in references, f"{root} holds two different systems as the task {task}: use a new folder.")
        references[task] = reference.label
        for arm in problem.arms:
            entry = entries[arm.label]
            seeds = [seed for seed in arm.scores if seed in reference.scores]
            entry.ratios[task] = [arm.scores[seed].best_cost / reference.scores[seed].best_cost for seed in seeds]
            entry.entered |= bool(arm.records)
            entry.events += sum(results.train_events for results in arm.results) / len(arm.scores)
            entry.seconds += sum(results.train_seconds for results in arm.results) / len(arm.scores)
    return entries, references, names.pop()


def write_leaderboard(root: Path, order: Sequence[str]) -> str:
    """Of the runs below `root`, with the tasks in `order`; returns it as text."""
    entries, references, name = _entries(root)
    tasks, rows = [task for task in order if task in references], []
    shown = {
        label: entry
        for label, entry in entries.items()
        if entry.entered or entry.unfinished or len(entry.ratios) == len(tasks)
    }
    for label, entry in sorted(shown.items(), key=lambda item: (-len(item[1].ratios), item[1].aggregate)):
        means = {task: math.exp(np.log(ratios).mean()) for task, ratios in entry.ratios.items()}
        worst, seeds = (
            max(means, key=means.__getitem__, default=None),
            sorted({len(each) for each in entry.ratios.values()}),
        )
        row = [label, ratio(entry.aggregate, 1) if means else MISSING, span(bootstrap(list(entry.ratios.values())), 3)]
        row += [f"{worst} {ratio(means[worst], 1)}" if worst else MISSING, f"{len(means)} of {len(order)}"]
        row += [" to ".join(map(str, seeds[:: max(len(seeds) - 1, 1)])), str(entry.unfinished)]
        row += [number(effort, 3) if effort else MISSING for effort in (entry.events, entry.seconds)]
        rows.append(row + [ratio(means.get(task), 1) for task in tasks])
    header = [
        "policy",
        "aggregate",
        "95% interval",
        "worst task",
        "tasks",
        "seeds",
        "failed runs",
        "events",
        "seconds",
        *tasks,
    ]
    table = Table(f"Leaderboard of {name}: cost over the reference; lower is better", header, rows)
    table.save(root / "leaderboard")
    against = "; ".join(f"{task}: {references[task]}" for task in tasks)
    notes = (
        f"The references are {against}. The aggregate is the geometric mean over tasks and seeds, and its interval "
        "resamples both; it compares only policies that ran the same tasks. Events and seconds are those of training "
        "one seed on all tasks."
    )
    page = f"# {table.title}\n\n{table.markdown()}\n{textwrap.fill(notes, WIDTH)}\n"
    write_atomically(root / "leaderboard.md", page.encode())
    return f"{table.text()}\n\n{textwrap.fill(notes, WIDTH)}\nStored as {root / 'leaderboard'}.md, .csv and .tex"
