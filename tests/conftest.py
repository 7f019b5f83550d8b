import json
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from routing_rl.cli import app, jobs, tools

torch.set_num_threads(1)
threadpool_limits(1)
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command in this process and in an empty folder. Any exception but an exit would be a traceback."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        error = None
        try:
            app.launch(name, getattr(jobs, name, None) or getattr(tools, name))
        except SystemExit as stop:
            error = stop.code or None
        printed = capsys.readouterr()
        return SimpleNamespace(error=error, out=printed.out, err=printed.err)

    return run


@pytest.fixture
def finish(command, tmp_path):
    """Runs train or evaluate with a short evaluation, expects success, and returns the metrics."""

    def run(name, folder, *arguments):
        short = ["evaluation.replicas=32", "evaluation.steps=200"]
        assert command(name, f"hydra.run.dir={folder}", *short, *arguments).error is None
        return json.loads((tmp_path / folder / "metrics.json").read_text())

    return run
