import csv
import json
import math
import sys

import numpy as np
import pytest

from routing_rl.cli import suite
from routing_rl.cli.config_folders import CONF
from routing_rl.comparison.leaderboard import bootstrap


@pytest.fixture
def run_suite(command, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["suite", *arguments, "hydra.sweep.dir=runs", "log.tensorboard=false"])
        suite.main()

    return run


def test_the_leaderboard_holds_the_ratios_of_the_runs_and_counts_failures(run_suite, tmp_path, capsys):
    assert {path.stem for path in (CONF / "task").iterdir()} == set(suite.TASKS)
    run_suite("quick=true", "task=paper,sidecars", "agent=sed")
    with pytest.raises(SystemExit, match="true counts"):
        run_suite("quick=true", "task=paper,sidecars", "agent=sgs_online", "agent.jobs=300")
    assert max(map(len, capsys.readouterr().out.rpartition("Leaderboard")[2].splitlines()[:-1])) <= 120
    rows = {row["policy"]: row for row in csv.DictReader((tmp_path / "runs/leaderboard.csv").open())}
    (scores,) = (json.loads(path.read_text())["policies"] for path in tmp_path.glob("runs/*sidecars*/metrics.json"))
    ratios = 0.10798 / 0.089583, scores["sed"]["average_cost"] / min(score["average_cost"] for score in scores.values())
    assert [float(rows["sed"][task]) for task in ("paper", "sidecars")] == pytest.approx(ratios, abs=1e-3)
    assert float(rows["sed"]["aggregate"]) == pytest.approx(math.prod(ratios) ** 0.5, abs=1e-3)
    assert rows["sed"]["worst task"].startswith("sidecars")
    assert list(rows)[-1] == "sgs_online" and rows["sgs_online"]["failed runs"] == "1"
    with pytest.raises(SystemExit, match="mixes runs"):
        run_suite("task=paper", "agent=jsq")


def test_the_tasks_cannot_be_changed(run_suite):
    with pytest.raises(SystemExit, match="the suite sets system"):
        run_suite("system.arrival_rate=1")


def test_the_bootstrap_covers_the_mean_of_the_tasks():
    random = np.random.default_rng(0)
    tasks = np.linspace(-0.1, 0.1, 12)[:, None]
    intervals = [bootstrap(np.exp(tasks + random.normal(0, 0.2, (12, 3)))) for _ in range(60)]
    assert np.mean([low < 1 < high for low, high in intervals]) >= 0.9
    assert max(high / low for low, high in intervals) < 1.4
