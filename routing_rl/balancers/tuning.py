"""The best of a balancer's own rules, with whole weights that are tuned by simulation on the training traffic."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from routing_rl.experiment.agents import RULES
from routing_rl.learning.trial import Trial
from routing_rl.policies.policy import Policy
from routing_rl.queueing.costs import Cost
from routing_rl.queueing.system import System
from routing_rl.reporting.voice import Voice

MAX_WEIGHT = 256  # HAProxy's
MAX_KINDS = 8  # of server, past which neighbours in speed are tuned together
FACTORS = (1.5, 1.25, 1.1)

Weights = tuple[int, ...]


def whole_weights(shares: Sequence[float] | np.ndarray) -> Weights:
    return tuple(np.rint(np.asarray(shares) / max(shares) * MAX_WEIGHT).clip(min=1).astype(int).tolist())


def native_policy(rule: str, weights: Sequence[int], system: System) -> Policy:
    """A balancer counts its own requests, whatever else the view offers."""
    counts = {"counts": "own"} if system.view.dispatchers > 1 or system.view.kind == "polled" else {}
    settings = {"weights": list(weights)} | (counts if rule != "weighted_round_robin" else {})
    return replace(RULES[rule], settings=settings).policy(system)


def _kinds(system: System) -> list[np.ndarray]:
    """Sets of servers that get one factor."""
    pairs = np.column_stack([system.service_rates, system.capacities])
    ranks = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    kinds = ranks * min(ranks.max() + 1, MAX_KINDS) // (ranks.max() + 1)
    return [kinds == kind for kind in range(kinds.max() + 1)]


def _descend(weights: Weights, kinds: list[np.ndarray], price: Callable[[Weights], float]) -> Weights:
    for factor, kind in itertools.product(FACTORS, kinds):
        for step in (factor, 1 / factor):
            while price(tried := whole_weights(np.where(kind, step, 1) * weights)) < price(weights) - 5e-4:
                weights = tried
    return weights


def tuned(rules: Sequence[str], system: System, cost: Cost, seed: int, voice: Voice) -> tuple[str, Weights]:
    trial, capacities, rates = (
        Trial(system, cost, seed, "cpu"),
        np.array(system.capacities),
        np.array(system.service_rates),
    )
    reference = trial.costs(native_policy(rules[0], whole_weights(capacities), system), share=0.5)

    @cache
    def price(rule: str, weights: Weights) -> float:
        return -float(trial.gains(reference, trial.costs(native_policy(rule, weights, system), share=0.5)).mean())

    guesses = [whole_weights(capacities**a * rates**b) for a in (0.5, 0.75, 1, 1.3) for b in (0, 0.25, 0.5)]
    found = []
    for rule in voice.track(rules, "tuning weights"):
        start = min(guesses, key=partial(price, rule))
        hopeless = price(rule, start) > 0.25
        found.append((rule, start if hopeless else _descend(start, _kinds(system), partial(price, rule))))
    return min(found, key=lambda entry: price(*entry))
