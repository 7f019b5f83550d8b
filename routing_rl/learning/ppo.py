"""PPO for the average cost: a clipped policy gradient, with generalised advantage estimates on paired replicas."""

from dataclasses import dataclass

import torch
from torch import Tensor

from routing_rl.errors import require_between, require_positive
from routing_rl.learning.learner import Learner
from routing_rl.learning.pools.neural import Batch, NeuralUpdater, WithSharedNetwork
from routing_rl.learning.sarsa import SarsaSettings
from routing_rl.policies.bases import PowerBasis
from routing_rl.policies.features import Features
from routing_rl.queueing.structure import Structure


@dataclass
class PPO(SarsaSettings, Learner):
    """`trace_decay` is GAE's lambda, and `first_regret` sets how soft the first policy is."""

    name: str = "ppo"
    first_regret: float = 0.15
    anneal_rounds: int = 12
    width: int = 32  # hidden units
    learning_rate: float = 0.04  # of Adam at first; it falls to a fifth over `anneal_rounds`
    gradient_steps: int = 16  # per update at the most; a quarter of it on small systems of the paper's model
    clip: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self.width, 1, 4096, "agent.width")
        require_positive(self.learning_rate, "agent.learning_rate")
        require_between(self.gradient_steps, 1, 10**4, "agent.gradient_steps")
        require_between(self.clip, 0.001, 1, "agent.clip")

    def suited_to(self, structure: Structure, quantile: float | None = None) -> Learner:
        super().suited_to(structure, quantile)
        return WithSharedNetwork(self, Features(structure, PowerBasis()), ClippedUpdater)


class ClippedUpdater(NeuralUpdater):
    small = 16

    def loss(self, batch: Batch) -> Tensor:
        new, old = ((indices / -self.temperature).log_softmax(-1) for indices in (batch.indices, batch.before))
        ratio = (new - old).gather(-1, batch.actions[..., None])[..., 0].exp()
        excess_cost = batch.returns / batch.returns.square().mean().sqrt().clamp(min=1e-30)
        clipped = ratio.clamp(1 - self.settings.clip, 1 + self.settings.clip)
        return torch.maximum(ratio * excess_cost, clipped * excess_cost).mean()
