import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import routing_rl as rl
from routing_rl.learning import guard
from routing_rl.learning.exploration import temperature_for
from routing_rl.learning.projection import bounded_step
from routing_rl.learning.trainer import Trainer
from routing_rl.queueing.engines import simulate
from routing_rl.queueing.simulator import Experience
from routing_rl.randomness import stream

HEAVY = rl.System(6.4, [0.5, 2.5, 5])


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=20), st.floats(0.05, 0.8))
def test_every_update_keeps_each_marginal_value_positive_and_unbounded(rates, load):
    trainer = Trainer(rl.SGS(batch=16), rl.System(load * sum(rates), rates), rl.LogCost(), 0)
    rule, simulator = trainer.updater, trainer.ground.simulators[0]
    rule.calibrate(simulator.run(rule.behaviour(), 50).experience)
    for _ in range(3):
        rule.update(simulator.run(rule.behaviour(), 50).experience)
        marginal = rule.behaviour().marginal_values(torch.tensor([0, 1, 5, 1e6, 1e10]).double().expand(len(rates), -1))
        assert (marginal > 0).all() and (rule.value.weights[:, -1] > 0).all()
        assert (marginal[:, -1] > marginal[:, -2]).all()


def test_one_sgs_update_solves_the_td_equation_of_a_pair():
    # Two copies start empty, send a job to different servers, and are alike again one step later.
    learner = rl.SGS(basis=rl.PowerBasis([2.0], 0), damping=0, max_divergence=1e9, centring=0)
    rule = learner.make_updater(learner.make_value([0, 1], torch.Generator()), torch.Generator())
    costs = torch.tensor([[1.0, 1.5], [0, 0]]).repeat_interleave(1000, 1)
    actions = torch.tensor([[0, 1], [0, 0]]).repeat_interleave(1000, 1)
    rule.update(Experience(torch.zeros(2, 3, 2000, dtype=torch.int32), actions, costs, torch.ones_like(costs)))
    assert rule.value.weights.flatten().tolist() == pytest.approx([0.75, 1.25], abs=1e-3)


@given(st.integers(0, 1000))
def test_a_bounded_step_satisfies_the_complementarity_conditions(seed):
    random = np.random.default_rng(seed)
    root, skew = random.normal(size=(2, 8, 8))
    matrix, direction, least = root @ root.T + skew - skew.T, random.normal(size=8), -random.random(8) / 10
    step = bounded_step(matrix, direction, least)
    slack = matrix @ step - direction
    assert (step >= least - 1e-9).all() and (slack >= -1e-9).all() and np.abs(slack * (step - least)).max() < 1e-9


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_temperature_costs_the_regret_that_was_asked_for(unit):
    gaps = torch.tensor([[0.0], [1.0], [3.0]]) * unit
    temperature = temperature_for(gaps, 0.05 * unit)
    assert float(((-gaps / temperature).softmax(0) * gaps).sum()) == pytest.approx(0.05 * unit, rel=0.1)


def test_the_guard_takes_a_better_policy_and_refuses_a_worse_one():
    simulator = simulate(HEAVY, rl.LinearCost(), 128, stream(0, "test"), copies=2)
    jsq, sed = rl.JoinShortestQueue(HEAVY), rl.ShortestExpectedDelay(HEAVY)
    assert guard.compare(simulator, jsq, sed, 20) == guard.Verdict(accept=True, clear_gain=True)
    assert guard.compare(simulator, sed, jsq, 20) == guard.Verdict(accept=False, clear_gain=False)
    assert guard.compare(simulator, sed, sed, 20) == guard.Verdict(accept=True, clear_gain=False)


def test_servers_of_one_group_share_weights():
    trainer = Trainer(rl.SGS(batch=64), rl.System(4, [1, 4, 1], groups=["a", "b", "a"]), rl.LinearCost(), 0)
    trainer.train_round(rl.Budget())
    weights = trainer.policy().weights
    assert weights[0].equal(weights[2]) and not weights[0].equal(weights[1])


@pytest.mark.parametrize("limit", ["max_events", "max_seconds"])
def test_a_budget_ends_training_and_the_run_says_so(limit):
    outcome = rl.fit(HEAVY, budget=rl.Budget(**{limit: 1e-6}), evaluation=rl.Evaluation(2, 10), baselines=[])
    assert len(outcome.results.curve) == 1 and f"stopped at train.{limit}" in str(outcome)
