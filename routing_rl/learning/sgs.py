"""SGS: semi-gradient SARSA(lambda) with a linear value, on paired replicas, preconditioned and kept stable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from routing_rl.errors import require_between, require_positive
from routing_rl.learning import pairs
from routing_rl.learning.exploration import cost_scale, recent_states
from routing_rl.learning.learner import Learner
from routing_rl.learning.pools.linear import OnPools
from routing_rl.learning.projection import Preconditioner
from routing_rl.learning.sarsa import SarsaSettings, SarsaUpdater
from routing_rl.policies.bases import PowerBasis, increments, require_stabilising
from routing_rl.policies.features import Features
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure


@dataclass
class SGS(SarsaSettings, Learner):
    """Linear semi-gradient SARSA."""

    name: str = "sgs"
    basis: Any = field(default_factory=PowerBasis)
    floor: float = 1e-3  # under each top weight, in units of the mean cost per decision
    centring: float = 0.999  # share of the policy's mean gradient that the traces leave out; 0 gives plain traces
    memory: float = 0.7  # share of the preconditioner that an update keeps; 1 - memory acts as the step size
    damping: float = 10.0  # weight of the present marginal values, in observations
    max_divergence: float = 0.1  # Kullback-Leibler, between the policies after and before one update

    def __post_init__(self) -> None:
        super().__post_init__()
        require_stabilising(self.basis)
        require_between(self.floor, 1e-9, 1, "agent.floor")
        require_between(self.centring, 0, 1, "agent.centring")
        require_between(self.memory, 0, 1, "agent.memory")
        require_between(self.damping, 0, 10**6, "agent.damping")
        require_positive(self.max_divergence, "agent.max_divergence")

    def suited_to(self, structure: Structure, quantile: float | None = None) -> Learner:
        if super().suited_to(structure, quantile) and structure.textbook:
            return self
        from routing_rl.learning.pools.sgs import PoolSemiGradient

        return OnPools(self, Features(structure, self.basis), PoolSemiGradient)

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> LinearValue:
        return LinearValue(groups, self.basis)

    def make_updater(self, value: LinearValue, generator: torch.Generator) -> "SemiGradientUpdater":
        return SemiGradientUpdater(self, value, generator)

    def make_policy(self, value: LinearValue) -> LinearPolicy:
        return LinearPolicy.of(value)


class SemiGradientUpdater(SarsaUpdater):
    """w <- w + A^-1 sum_t delta_t z_t within the bounds, where A is a running sum of z_t (phi_t - gamma phi_t+1)'."""

    value: LinearValue
    settings: SGS

    def __init__(self, settings: SGS, value: LinearValue, generator: torch.Generator) -> None:
        super().__init__(settings, value, len(value.groups), generator)
        short_queues = increments(value.basis, torch.arange(4).to(value.weights))
        self.preconditioner = Preconditioner(len(value.weights), settings.damping * short_queues.T @ short_queues / 4)

    @torch.no_grad()
    def calibrate(self, experience: Experience) -> None:
        self.value.weights.mul_(cost_scale(experience))
        self._tune(experience)

    def behaviour(self) -> LinearPolicy:
        return LinearPolicy.of(self.value, self.temperature)

    @torch.no_grad()
    def update(self, experience: Experience) -> None:
        gamma, weights = self.settings.discount, self.value.weights.flatten()
        phi = self.signal(self.value.features(pairs.after_routing(experience)))  # [weights, steps, replicas]
        slope = (phi[:, :-1] - gamma * phi[:, 1:]).flatten(1).double()

        td_error = self.costs(experience).flatten() - weights @ slope  # c + gamma Q(x', a') - Q(x, a)
        trace = self._traces(phi, experience)
        self.preconditioner.add(trace, slope, self.settings.memory)

        # Weights >= 0 and top weights >= the floor: each marginal value is positive and rises without bound.
        lowest = torch.zeros_like(self.value.weights)
        lowest[:, -1] = self.settings.floor * self.scale
        step = self.preconditioner.step(trace @ td_error, lowest.flatten() - weights).view_as(lowest)
        self._move(step, lowest, recent_states(experience))
        self.record(td_error)
        self._tune(experience)

    def _traces(self, phi: Tensor, experience: Experience) -> Tensor:
        """z_t = gamma lambda z_t-1 + phi(x, a) - centring * sum_b pi(b | x) phi(x, b), as `[weights, samples]`.

        Centred, a trace credits only what the choice of action changed. That keeps the fit true where the basis cannot
        express the value, and where queue lengths are not the whole state.
        """
        queues, chosen = experience.queues[:, :-1].contiguous(), experience.actions[None]
        surprise = self.behaviour().look_up(queues).softmax(0).neg_()
        surprise.scatter_add_(0, chosen, torch.ones_like(surprise[:1]))
        traces = phi.lerp(self.signal(self.value.feature_steps(queues, surprise)), self.settings.centring)[:, :-1]
        for earlier, later in pairwise(traces.unbind(1)):
            later.add_(earlier, alpha=self.settings.discount * self.settings.trace_decay)
        return traces.double().flatten(1)

    def _move(self, step: Tensor, lowest: Tensor, states: Tensor) -> None:
        """Take the step, halved until the policy stays near the one that gathered the experience."""
        start, before = self.value.weights.clone(), self.behaviour().look_up(states).log_softmax(0)
        for _ in range(10):
            self.value.weights.copy_(torch.maximum(start + step, lowest))
            after = self.behaviour().look_up(states).log_softmax(0)
            if not (after.exp() * (after - before)).sum(0).mean() > self.settings.max_divergence:
                return
            step = step / 2

    def _tune(self, experience: Experience) -> None:
        self.tune_temperature(
            experience, LinearPolicy.of(self.value).marginal_values(recent_states(experience).double())
        )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"preconditioner": self.preconditioner.sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.preconditioner.sums.copy_(state["preconditioner"])
