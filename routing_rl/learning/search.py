"""Direct search over the linear module's weights: the cross-entropy method, with common random numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from routing_rl.errors import require_between
from routing_rl.learning.learner import Learner, Updater, batch_for
from routing_rl.learning.pools.linear import OnPools
from routing_rl.policies.bases import PowerBasis, require_stabilising
from routing_rl.policies.features import Features
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure
from routing_rl.randomness import normal
from routing_rl.values import make_plain

LOG_RANGE = 12.0  # log weights stay within this distance of 0, so that no top weight vanishes


@dataclass
class Search(Learner):
    name: str = "search"
    basis: Any = field(default_factory=PowerBasis)
    population: int = 64  # candidates per round
    replicas: int = 64  # per candidate; fewer past 4 servers
    min_rounds: int = 80  # the length of the schedule

    def __post_init__(self) -> None:
        make_plain(self)
        require_stabilising(self.basis)
        require_between(self.population, 8, 1024, "agent.population")
        require_between(self.replicas, 8, 4096, "agent.replicas")
        require_between(self.min_rounds, 1, 10**6, "agent.min_rounds")

    def suited_to(self, structure: Structure, quantile: float | None = None) -> Learner:
        if structure.textbook:
            return self
        from routing_rl.learning.pools.search import PoolSearch

        return OnPools(self, Features(structure, self.basis), partial(PoolSearch, quantile=quantile))

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> LinearValue:
        return LinearValue(groups, self.basis)

    def make_updater(self, value: LinearValue, generator: torch.Generator) -> "CrossEntropyUpdater":
        return CrossEntropyUpdater(self, value, generator)

    def make_policy(self, value: LinearValue) -> LinearPolicy:
        return LinearPolicy.of(value)


class CrossEntropyUpdater(Updater):
    """Each round draws log weights from a normal distribution, and moves it towards the cheapest quarter.

    Row g of `mean` holds group g's log weights. The covariance is one block per group, so it is linear in them.
    """

    value: LinearValue
    steps = 64
    _stored = ("mean", "covariance")

    def __init__(self, settings: Search, value: LinearValue, generator: torch.Generator) -> None:
        super().__init__(value, generator)
        self.copies, self.min_rounds = settings.population, settings.min_rounds
        self.replicas = batch_for(4 * len(value.groups), settings.replicas)
        groups, functions = value.weights.shape
        self.mean = torch.full_like(value.weights, -1.5).detach()
        self.mean[:, -1] = 0
        # A server's speed scales all of its weights together, so they start out correlated.
        self.covariance = (0.5 * torch.eye(functions).to(self.mean) + 0.15).repeat(groups, 1, 1)

    def begin_round(self, number: int, horizon: float) -> int:
        # A server that looks too dear is never tried, and then nothing tells its weights to come back. So for a while
        # all are drawn towards their average, and only selection keeps them apart.
        self.mean = self.mean.lerp(self.mean.mean(0), 0.15 * max(1 - number / (0.25 * self.min_rounds), 0))
        noise = normal(self.generator, self.copies // 2, *self.mean.shape, 1)
        noise = torch.cat([torch.zeros_like(noise[:1]), noise, -noise])[: self.copies]  # the first copy is the mean
        self.candidates = (self.mean + (torch.linalg.cholesky(self.covariance) @ noise)[..., 0]).clamp_(
            -LOG_RANGE, LOG_RANGE
        )
        self.population = LinearPolicy(self.value.basis, self.candidates.exp()[:, self.value.groups])
        self.totals = self.mean.new_zeros(self.copies)
        # Long against the horizon, or candidates would gain by putting cost off past the end of the round.
        return math.ceil(min(max(24 * horizon, 256), 256 + 128 * number, 4096) / self.steps)

    def aligns(self, update: int) -> bool:
        return update == 0

    def behaviour(self) -> LinearPolicy:
        return self.population

    def update(self, experience: Experience) -> None:
        self.totals += experience.costs.sum(0).view(self.copies, -1).double().sum(1)

    @torch.no_grad()
    def end_round(self) -> dict[str, float]:
        elite = self.candidates[self.totals.argsort(stable=True)[: self.copies // 4]]
        ranks = torch.arange(1, len(elite) + 1).to(elite)
        shares = math.log(len(elite) + 0.5) - ranks.log()
        shares /= shares.sum()
        moves = elite - self.mean
        spread = torch.einsum("e,egi,egj->gij", shares, moves, moves) + 1e-4 * torch.eye(moves.shape[2]).to(moves)
        self.mean = self.mean + torch.einsum("e,egi->gi", shares, moves)
        self.covariance = self.covariance.lerp(spread, 0.25)
        self.value.weights.copy_(self.mean.exp())
        return {"search_spread": float(self.covariance.diagonal(dim1=1, dim2=2).mean().sqrt())}
