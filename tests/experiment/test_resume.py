import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import routing_rl as rl
from routing_rl.learning.trainer import Trainer
from routing_rl.runs.folder import RunFolder

PAPER = rl.System(2, [0.5, 2.5, 5])
BURSTY = replace(PAPER, arrivals=rl.Arrivals("bursty"), work=rl.Work("lognormal", cv=1))
TRACE = rl.System.from_trace(rl.read_trace("example", work_column="work"), [2, 5, 10])
POOL = rl.System(4, [1, 3], slots=[3, 1], view=rl.View("polled", 2, 0.5, sizes=True, size_error=0.3))
SHORT = {"evaluation": rl.Evaluation(16, 50, 20), "baselines": ["jsq"], "log": rl.Logging(1, diagnostics=False)}
LEARNERS = [
    rl.SGS(batch=64),
    rl.NNS(batch=64, gradient_steps=4),
    rl.Search(population=8, replicas=8),
    rl.PaperSGS(round_steps=100),
    rl.PaperNNS(round_steps=100),
]


def assert_same_state(first, second):
    states = [RunFolder(run).read_checkpoint()["trainer"] for run in (first, second)]
    for state in states:
        state["progress"].pop("seconds")
        for group in state["rule"].get("optimiser", {}).get("param_groups", []):
            group.update({key: 0 for key, value in group.items() if value is None})
    torch.testing.assert_close(*states, rtol=0, atol=0)


def steps_of(run, tag):
    return [event.step for event in EventAccumulator(str(run), purge_orphaned_data=False).Reload().Scalars(tag)]


@pytest.mark.parametrize(
    ("agent", "system"),
    [
        *((agent, PAPER) for agent in LEARNERS),
        (LEARNERS[0], BURSTY),
        (LEARNERS[0], TRACE),
        *((agent, POOL) for agent in LEARNERS[:3]),
        (rl.PPO(batch=64), PAPER),
        (rl.OnlineSGS(), TRACE),
    ],
)
def test_an_interrupted_and_then_extended_run_ends_where_a_straight_one_does(agent, system, tmp_path, monkeypatch):
    straight = rl.fit(system, agent, run=tmp_path / "a", budget=rl.Budget(rounds=3), **SHORT)
    train_round = Trainer.train_round

    def interrupted_in_round_two(trainer, budget):
        figures = train_round(trainer, budget)
        if trainer.progress.rounds == 2:
            raise KeyboardInterrupt
        return figures

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "train_round", interrupted_in_round_two)
        rl.fit(system, agent, run=tmp_path / "b", budget=rl.Budget(rounds=2), **SHORT)
    assert len(rl.resume(tmp_path / "b").results.curve) == 2
    resumed = rl.resume(tmp_path / "b", budget=rl.Budget(rounds=3))

    assert resumed.scores == straight.scores
    assert_same_state(tmp_path / "a", tmp_path / "b")
    for run, tag in [("b", "cost/by_events"), ("b", "training/td_error"), ("b", "reference/jsq")]:
        if not (isinstance(agent, rl.Search | rl.OnlineSGS) and tag == "training/td_error"):
            assert steps_of(tmp_path / run, tag) == [point.events for point in straight.results.curve]


@pytest.mark.parametrize("agent", LEARNERS[:2])
def test_only_the_seed_decides_what_is_learned(agent, tmp_path):
    def weights(seed, every, name):
        torch.manual_seed(every)
        before = torch.get_rng_state()
        settings = SHORT | {"log": rl.Logging(every), "evaluation": rl.Evaluation(8 + every, 20, exact=False)}
        rl.fit(PAPER, agent, seed=seed, run=tmp_path / name, budget=rl.Budget(rounds=2), **settings)
        assert torch.get_rng_state().equal(before)
        return torch.cat(
            [t.flatten() for t in RunFolder(tmp_path / name).read_checkpoint()["trainer"]["rule"]["value"].values()]
        )

    assert (first := weights(0, 0, "a")).equal(weights(0, 1, "b"))
    assert not first.equal(weights(1, 1, "c"))


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_leaves_a_checkpoint_to_go_on_from(stop, status, tmp_path):
    seconds = 0 if stop == signal.SIGKILL else 1000
    arguments = [
        f"hydra.run.dir={tmp_path}",
        "train.rounds=100000",
        f"log.checkpoint_seconds={seconds}",
        "baselines=[]",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "routing_rl.train", *arguments, "evaluation.replicas=8"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any(line.startswith("round 3") for line in process.stderr)
        with pytest.raises(rl.RoutingError, match="Another process"):
            rl.resume(tmp_path)
        time.sleep(0.05)
        os.kill(process.pid, stop)
        said = process.stderr.read()
    assert process.returncode == status and "Traceback" not in said
    assert stop == signal.SIGKILL or f"resume={tmp_path}" in said
    rounds = len(RunFolder(tmp_path).read_checkpoint()["history"])
    assert rounds >= 3
    assert len(rl.resume(tmp_path, budget=rl.Budget(rounds=rounds + 1)).results.curve) == rounds + 1
