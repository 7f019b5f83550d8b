"""SGS on pools: semi-gradient expected SARSA(lambda) on Q(x, a) = v . phi(x) + w . psi(x, a).

psi is the chosen server's terms less their mean under the policy. It has no mean of its own, so w follows what the
choice changes even where the view hides part of the state, and v only takes noise away.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from routing_rl.learning.exploration import regret_share, softmax_regret
from routing_rl.learning.learner import Weights
from routing_rl.learning.pools import passes
from routing_rl.learning.pools.baseline import Baseline, decay_for
from routing_rl.learning.pools.linear import LinearUpdater
from routing_rl.learning.projection import Preconditioner
from routing_rl.policies.pool import PoolPolicy, PoolValue
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.view import COUNT, OWN

UPDATES = 8  # per round
TRUST = 0.1  # the share of the cost per decision by which an index may plausibly be off
FIRST_REGRET = 0.3  # of the setting, since the start is already a good policy


class PoolSemiGradient(LinearUpdater):
    steps = 1024
    _stored = (*LinearUpdater._stored, "explored")

    def __init__(self, settings: Any, value: PoolValue, generator: torch.Generator) -> None:
        super().__init__(settings, value, generator)
        self.floor, self.copies, self.min_rounds = (
            settings.floor,
            2 if settings.paired else 1,
            settings.anneal_rounds + 2,
        )
        breadth = max(value.weights.numel(), 4 * len(self.groups))
        trajectories = max(settings.batch // 8 * min(256, breadth) // breadth, 4)
        self.replicas = trajectories // self.copies
        self.baseline = Baseline(self.features.structure, self.replicas, self.copies)
        self.preconditioner = Preconditioner(
            len(value.weights), value.weights.new_zeros(self.features.size, self.features.size).cpu(), 256
        )
        self.explored, self.td_errors = False, [0.0]

    def begin_round(self, number: int, horizon: float) -> int:
        settings, self.td_errors = self.settings, []
        self.regret = regret_share(
            number, settings.first_regret * FIRST_REGRET, settings.last_regret, settings.anneal_rounds
        )
        self.memory = 1 - (1 - settings.memory) / (1 + number / 4)
        return UPDATES

    def adopt(self, weights: Weights) -> None:
        super().adopt(weights)
        self.explored = False

    def aligns(self, update: int) -> bool:
        return False

    def behaviour(self) -> PoolPolicy:
        return self.soft_policy(float(self.value.temperature))

    @torch.no_grad()
    def update(self, experience: Experience) -> None:
        terms = self.sample_terms(experience)
        phi, costs, factors = self.baseline.observe(experience, float(self.value.work_unit))
        self.scale = self.baseline.scale
        if not self.explored:  # the first experience only sets the temperature
            self.value.temperature.clamp_(min=self.soft_temperature(terms, self.regret))
            self.explored = True
            return self._rescale(terms)
        gamma, weights = self.settings.discount, self.value.weights.cpu().flatten()
        decay = gamma * decay_for(self.settings.trace_decay, self.baseline.jobs)
        psi = self._surprises(experience, factors)  # [replicas, steps, weights]

        excess = costs - psi @ weights.float()
        td_error = excess + self.baseline.changes(phi, excess, gamma, decay)  # c + gamma V(x') - Q(x, a)
        returns = self.baseline.discounted(td_error, decay)  # sum_t delta_t z_t = sum_t psi_t returns_t
        psi, returns = psi.flatten(0, 1), returns.flatten()
        self.preconditioner.add(psi.T, psi.T, self.memory)

        # The noisier the returns, the more evidence it takes to move an index by a share of the cost per decision.
        moments = self.term_moments(terms)
        evidence = self.settings.damping / 10 * float(returns.square().mean()) / (TRUST * self.scale) ** 2
        self.preconditioner.damping = evidence * (moments + 0.1 * moments.diagonal(dim1=1, dim2=2).diag_embed())
        step = self.preconditioner.step((returns @ psi).double(), self.lowest.cpu().flatten() - weights)
        self._move(step.view_as(self.lowest), terms)
        self.td_errors.append(float(td_error.square().mean()))
        self._rescale(terms)

    def _surprises(self, experience: Experience, factors: Tensor) -> Tensor:
        assert experience.seen is not None and experience.jobs is not None
        recorded = tuple(part.cpu().numpy() for part in (experience.seen, experience.jobs, experience.actions))
        psi = torch.zeros(self.replicas, len(experience.actions), *self.lowest.shape)
        policy = self._compiled_policy(experience.seen, float(self.value.temperature))
        passes.add_surprises(
            recorded, policy, factors.numpy(), torch.zeros(len(self.groups)).double().numpy(), psi.numpy()
        )
        return psi.flatten(2)

    def _compiled_policy(self, seen: Tensor, temperature: float) -> tuple[np.ndarray, ...]:
        """The policy as the passes take it, for counts up to those in `seen` `[..., rows, servers]`."""
        longest = max(float(seen[..., row, :].max()) for row in (COUNT, OWN)[: 1 + (self.features.blocks == 3)])
        tables, kinds = self.features.tables(length := int(longest) + 2)
        parameters = self.soft_policy(temperature).compiled_form(length).parameters[0]
        return parameters, tables.float().numpy(), kinds.numpy(), self.groups.numpy()

    def _move(self, step: Tensor, terms: Tensor) -> None:
        """Take the step, shortened so that the policy stays near the one that gathered the experience."""
        temperature = float(self.value.temperature)
        logits, change = (self.indices(terms, weights) / -temperature for weights in (self.value.weights, step))
        share, before = 1.0, logits.log_softmax(1)
        for _ in range(12):
            after = (logits + share * change).log_softmax(1)
            if not ((after.exp() - before.exp()) * (after - before)).sum(1).mean() > self.settings.max_divergence / 2:
                break
            share *= 0.6
        self.value.weights.copy_(torch.maximum(self.value.weights + share * step.to(self.lowest), self.lowest))

    def _rescale(self, terms: Tensor) -> None:
        """Scale weights and temperature together, until the softmax seems to cost the round's share. The policy stays
        as it is: TD then sharpens it if the true differences are larger, and leaves it soft where that pays."""
        regret = softmax_regret(self.indices(terms, self.value.weights), float(self.value.temperature))
        factor = min(max(self.regret * self.scale / max(regret, 1e-300), 0.5), 1.25)
        self.value.temperature.mul_(factor)
        self.value.weights.copy_(torch.maximum(self.value.weights * factor, self.lowest))

    def candidates(self) -> list[Weights]:
        shares = (0.0,) if self.features.structure.view.true_counts else (0.0, 0.5, 0.8)
        return [self.weights_with(self.value.weights, share * float(self.value.temperature)) for share in shares]

    def end_round(self) -> dict[str, float]:
        error = math.sqrt(sum(self.td_errors) / max(len(self.td_errors), 1))
        return {"td_error": error, "temperature": float(self.value.temperature)}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "preconditioner": self.preconditioner.sums,
            "baseline": self.baseline.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.preconditioner.sums.copy_(state["preconditioner"])
        self.baseline.load_state_dict(state["baseline"])
