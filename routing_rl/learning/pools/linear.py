"""What the two linear learners share on pools: their start, their bounds, and the geometry of their policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from routing_rl.learning.exploration import temperature_for
from routing_rl.learning.learner import Learner, TriedUpdater, Weights
from routing_rl.learning.pools.starts import first_guesses
from routing_rl.policies.features import Features
from routing_rl.policies.policy import Policy
from routing_rl.policies.pool import PoolPolicy, PoolValue
from routing_rl.queueing.simulator import Experience

SAMPLE = 2**14  # states x servers on which the policy is measured


@dataclass
class OnPools(Learner):
    """A linear agent's `settings`, with the module and the updater for a structure."""

    settings: Any
    features: Features
    updater: Callable[..., "LinearUpdater"]

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> PoolValue:
        return PoolValue(self.features)

    def make_updater(self, value: PoolValue, generator: torch.Generator) -> "LinearUpdater":
        return self.updater(self.settings, value, generator)

    def make_policy(self, value: PoolValue) -> Policy:
        return value.policy()


class LinearUpdater(TriedUpdater):
    value: PoolValue
    floor = 1e-3
    _stored: tuple[str, ...] = ("scale", "lowest")

    def __init__(self, settings: Any, value: PoolValue, generator: torch.Generator) -> None:
        super().__init__(value, generator)
        self.settings, self.features, self.groups = settings, value.features, value.groups.cpu()
        self.scale = 1.0  # the mean cost per decision
        self.lowest = torch.zeros_like(value.weights)

    def starts(self, experience: Experience) -> list[Weights]:
        guesses, lowest, work_unit = first_guesses(self.features, experience, self.floor)
        self.lowest.copy_(lowest)
        self.value.work_unit.fill_(work_unit)
        return [self.weights_with(weights, temperature) for weights, temperature, _ in guesses]

    def weights_with(self, weights: Tensor, temperature: float) -> Weights:
        bounded = torch.maximum(weights.detach().to(self.lowest), self.lowest)
        return self.value.state_dict() | {"weights": bounded, "temperature": bounded.new_tensor(temperature)}

    def soft_policy(self, temperature: float) -> PoolPolicy:
        weights = self.value.weights.detach().cpu()[self.groups]
        return PoolPolicy(self.features, weights, temperature, float(self.value.work_unit))

    def sample_terms(self, experience: Experience, trajectories: slice = slice(None)) -> Tensor:
        """Every server's terms in some of the states met, `[states, servers, terms]`."""
        assert experience.seen is not None and experience.jobs is not None
        seen, jobs = experience.seen[trajectories].cpu(), experience.jobs[trajectories].cpu()
        every = max(seen.shape[0] * seen.shape[1] * seen.shape[3] // SAMPLE, 1) | 1
        seen, jobs = (part.flatten(0, 1)[::every].float() for part in (seen, jobs))
        return self.features.terms(seen, jobs, float(self.value.work_unit)).double()

    def indices(self, terms: Tensor, weights: Tensor) -> Tensor:
        """`[states, servers]`."""
        return (terms * weights.detach().cpu()[self.groups]).sum(2)

    def soft_temperature(self, terms: Tensor, regret: float) -> float:
        """The temperature at which the weights' softmax adds about the share `regret` to the cost."""
        indices = self.indices(terms, self.value.weights)
        return temperature_for(indices.T, regret * self.scale)

    def term_moments(self, terms: Tensor) -> Tensor:
        """The mean outer product of each group's terms, `[groups, terms, terms]`."""
        by_server = torch.einsum("nsi,nsj->sij", terms, terms) / len(terms)
        sums = by_server.new_zeros(len(self.lowest), *by_server.shape[1:]).index_add_(0, self.groups, by_server)
        return sums / torch.bincount(self.groups)[:, None, None]
