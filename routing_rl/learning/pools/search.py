"""Search on pools: an evolution strategy over the linear module's weights, on common random numbers.

Candidates are drawn in mirrored pairs, widely where weights change few decisions and narrowly where they change many.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from routing_rl.learning.learner import Weights, tail_mean
from routing_rl.learning.pools.linear import LinearUpdater
from routing_rl.learning.projection import bounded_step
from routing_rl.policies.policy import Policy
from routing_rl.policies.pool import PoolValue
from routing_rl.queueing.simulator import Experience
from routing_rl.randomness import normal

GENERATIONS = 8  # per round, after one run that measures the policy
FIRST_PRICE, LAST_PRICE = (
    0.06,
    0.006,
)  # the share by which a typical candidate is dearer than the mean


class PoolSearch(LinearUpdater):
    common_draws = True
    _stored = (*LinearUpdater._stored, "spread", "levels", "memory")

    def __init__(self, settings: Any, value: PoolValue, generator: torch.Generator, quantile: float | None) -> None:
        super().__init__(settings, value, generator)
        self.quantile = quantile
        self.pairs, self.min_rounds = settings.population // 4, max(settings.min_rounds // GENERATIONS, 1)
        self.copies, self.replicas = 2 * self.pairs + 1, max(settings.replicas // 16, 1)
        self.spread, self.levels, self.memory = 0.5, torch.zeros(self.replicas).double(), 0.0

    def begin_round(self, number: int, horizon: float) -> int:
        done = min(number / self.min_rounds, 1)
        self.price, self.step_size = (
            FIRST_PRICE * (LAST_PRICE / FIRST_PRICE) ** done,
            1.5 * 0.4**done,
        )
        self.reads_views, self.steps = (
            True,
            min(max(2**21 // (self.copies * self.replicas * len(self.groups)), 16), 1024),
        )
        self.sum = torch.zeros_like(self.lowest)
        return 1 + GENERATIONS

    def behaviour(self) -> Policy:
        if self.reads_views:
            return self.value.policy()
        noise = (
            self.root
            @ normal(
                self.generator, self.pairs, self.lowest.numel() // self.root.shape[-1], self.root.shape[-1], 1
            ).cpu()
        )
        weights, moves = self.value.weights.detach(), (self.spread * noise).view(-1, *self.lowest.shape).to(self.lowest)
        self.moves = moves.flatten(1).cpu()
        return self.value.policy(torch.cat([weights[None], weights + moves, weights - moves]))

    @torch.no_grad()
    def update(self, experience: Experience) -> None:
        if self.reads_views:
            return self._measure(experience)
        costs = self._costs(experience)
        first, second = costs[1:].view(2, -1)
        gains = second - first
        gains = gains.sign() * gains.abs().sqrt()  # so that one disaster does not set the direction
        step = self.step_size * gains @ self.moves / self.pairs / gains.square().mean().sqrt().clamp(min=1e-300)
        # Candidates may cross the bounds. The mean takes the nearest step within them, by its effect on the choice.
        room = (self.lowest - self.value.weights).cpu().view(len(self.metric), -1)
        blocks = zip(self.metric.numpy(), step.view_as(room).numpy(), room.numpy(), strict=True)
        step = torch.from_numpy(
            np.concatenate([bounded_step(metric, metric @ free, least) for metric, free, least in blocks])
        )
        self.value.weights.copy_(
            torch.maximum(self.value.weights + step.to(self.lowest).view_as(self.lowest), self.lowest)
        )
        self.sum += self.value.weights
        dearer = max(float((first + second).median()) / 2 - float(costs[0]), 1e-9)
        self.spread = min(self.spread * min(max((self.price / dearer) ** 0.2, 0.7), 1.2), 4.0)

    def _costs(self, experience: Experience) -> Tensor:
        """Of each copy, with every replica's as a share of what is usual there."""
        ended = experience.departures
        if self.quantile is None or ended is None:
            costs = experience.costs.mean(0).cpu().view(self.copies, -1)
        else:
            responses = ended.response.where(ended.real, 0).cpu().view(self.copies, self.replicas, -1)
            costs = tail_mean(responses.flatten(0, 1), self.quantile, len(experience.actions)).view(self.copies, -1)
        level = costs.abs().median(0).values
        self.levels = self.levels.lerp(level, 0.2) if self.levels.any() else level.lerp(level.mean(), 0.5)
        return (costs / (self.levels + 0.01 * self.levels.mean() + 1e-300)).mean(1)

    def _measure(self, experience: Experience) -> None:
        """Shape the candidates' spread by how the weights move the choice, and set the length of their runs."""
        self.scale = float(experience.costs.abs().mean(0).clamp(min=1e-300).log().mean().exp())
        terms = self.sample_terms(experience, slice(self.replicas))
        if self.value.temperature == 0 and not self.features.structure.view.true_counts:
            self.value.temperature.fill_(self.soft_temperature(terms, 0.005))
        temperature = max(self.soft_temperature(terms, 0.03), float(self.value.temperature))
        chances = (self.indices(terms, self.value.weights) / -temperature).softmax(1)
        groups, moments = len(self.lowest), self.term_moments(terms)
        weighted = terms * chances[..., None]
        means = terms.new_zeros(len(terms), groups, terms.shape[2]).index_add_(1, self.groups, weighted)
        second = torch.zeros_like(moments).index_add_(0, self.groups, torch.einsum("nsi,nsj->sij", weighted, terms))
        floor = moments + 0.1 * moments.diagonal(dim1=1, dim2=2).diag_embed()
        unseen = moments.diagonal(dim1=1, dim2=2) <= 0
        blocks = second / len(terms) + 0.02 * floor / groups + unseen.diag_embed() * 1e30
        if self.lowest.numel() <= 512:
            blocks = (torch.block_diag(*blocks) - means.flatten(1).T @ means.flatten(1) / len(terms))[None]
        else:
            blocks -= torch.einsum("ngi,ngj->gij", means, means) / len(terms)
        self.metric = blocks
        size = blocks.diagonal(dim1=1, dim2=2).sqrt()
        values, vectors = torch.linalg.eigh(blocks / size[:, None] / size[..., None])
        self.root = (
            vectors
            / values.clamp(min=1e-6).sqrt()[:, None]
            / size[..., None]
            * temperature
            / self.lowest.numel() ** 0.5
            * 3
        )

        # Long against the queues' memory, or candidates would gain by putting cost off past the end of the run.
        assert experience.departures is not None
        waits = experience.departures.response[experience.departures.real].mean() / experience.elapsed.mean()
        self.memory = max(0.7 * self.memory, float(waits.nan_to_num(0, 0)))
        steps = min(max(32 * self.memory, 1536), 6144) * (1 if self.quantile is None else 2)
        self.reads_views, self.steps = False, round(steps / (0.9 + len(self.groups) / 100))

    def candidates(self) -> list[Weights]:
        shares = (1.0,) if self.features.structure.view.true_counts else (1.0, 0.5)
        return [self.weights_with(self.sum / GENERATIONS, share * float(self.value.temperature)) for share in shares]

    def end_round(self) -> dict[str, float]:
        return {"search_spread": self.spread}
