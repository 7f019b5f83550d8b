"""SGS: semi-gradient SARSA(lambda) with a linear value, on paired replicas, preconditioned and kept stable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from routing_rl.errors import require_between
from routing_rl.learning import pairs
from routing_rl.learning.projection import bounded_step
from routing_rl.learning.rule import Learner
from routing_rl.learning.sarsa import SarsaRule, SarsaSettings
from routing_rl.policies.bases import PowerBasis, increments, require_stabilising
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.queueing.simulator import Experience

BLOCK = 72  # weights preconditioned together; a bound keeps the work per event linear in the servers


@dataclass
class SGS(SarsaSettings, Learner):
    name: str = "sgs"
    trace_decay: float = 0.5
    basis: Any = field(default_factory=PowerBasis)
    total_powers: list[float] = field(default_factory=lambda: [0.5, 1.5, 2.0])  # features of the total number of jobs
    floor: float = 1e-3  # under each top weight, in units of the mean cost per decision
    memory: float = 0.7  # share of the preconditioner that an update keeps; 1 - memory acts as the step size
    damping: float = 10.0  # weight of the present marginal values, in observations

    def __post_init__(self) -> None:
        super().__post_init__()
        require_stabilising(self.basis)
        require_between(self.floor, 1e-9, 1, "agent.floor")
        require_between(self.memory, 0, 1, "agent.memory")
        require_between(self.damping, 1e-6, 10**6, "agent.damping")
        for power in self.total_powers:
            require_between(power, 0.001, 6, "an entry of agent.total_powers")

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> LinearValue:
        return LinearValue(groups, self.basis, self.total_powers)

    def make_rule(self, value: LinearValue, generator: torch.Generator) -> "SemiGradientRule":
        return SemiGradientRule(self, value, generator)

    def make_policy(self, value: LinearValue) -> LinearPolicy:
        return LinearPolicy.of(value)


class SemiGradientRule(SarsaRule):
    """w <- w + A^-1 sum_t delta_t z_t within the bounds, where A is a running sum of z_t (phi_t - gamma phi_t+1)'."""

    value: LinearValue
    settings: SGS
    _stored = (*SarsaRule._stored, "preconditioner")

    def __init__(self, settings: SGS, value: LinearValue, generator: torch.Generator) -> None:
        super().__init__(settings, value, len(value.groups), generator)
        size, functions = len(parameters_to_vector(value.parameters())), value.weights.shape[1]
        width = size if size <= BLOCK else max(BLOCK // functions, 1) * functions
        self.blocks = [slice(start, min(start + width, size)) for start in range(0, size, width)]
        self.preconditioner = value.weights.new_zeros(size, width)  # row i holds the columns of i's block

    @torch.no_grad()
    def calibrate(self, experience: Experience) -> None:
        self.value.weights *= self.measure_scale(experience)
        self.tune_temperature(experience)

    def behaviour(self) -> LinearPolicy:
        return LinearPolicy.of(self.value, self.temperature)

    @torch.no_grad()
    def update(self, experience: Experience) -> None:
        gamma, weights = self.settings.discount, parameters_to_vector(self.value.parameters())
        after = pairs.after_routing(experience)
        features = self.signal(self.value.features(after.flatten(1)).view(len(weights), *after.shape[1:]))
        phi, next_phi = features[:, :-1].flatten(1), features[:, 1:].flatten(1)  # [weights, steps x replicas]

        td_error = self.costs(experience).flatten() + weights.float() @ (gamma * next_phi - phi)
        trace = self._traces(features[:, :-1]).flatten(1).double()
        direction = trace @ td_error.double()

        self.preconditioner *= self.settings.memory
        for block in self.blocks:
            slope = (phi[block] - gamma * next_phi[block]).double()
            self.preconditioner[block, : len(slope)] += trace[block] @ slope.T
        vector_to_parameters(self._step(weights, direction, experience), self.value.parameters())
        self.record(td_error)
        self.tune_temperature(experience)

    def _traces(self, phi: Tensor) -> Tensor:
        """Eligibility traces z_t = phi_t + gamma lambda z_t-1, `[weights, steps, replicas]`."""
        traces = phi.clone(memory_format=torch.contiguous_format)
        if decay := self.settings.discount * self.settings.trace_decay:
            steps = traces.unbind(1)
            for earlier, later in zip(steps, steps[1:], strict=False):
                later.add_(earlier, alpha=decay)
        return traces

    def _step(self, weights: Tensor, direction: Tensor, experience: Experience) -> Tensor:
        """New weights: per-server ones >= 0 and top ones >= the floor, so that marginal values rise without bound."""
        lowest = torch.zeros_like(self.value.weights)
        lowest[:, -1] = self.settings.floor * self.scale
        lowest = torch.cat([lowest.flatten(), torch.full_like(self.value.total_weights, -torch.inf)])
        prior, steps = self._prior(experience), []
        for block in self.blocks:
            size, groups = block.stop - block.start, slice(block.start // prior.shape[1], block.stop // prior.shape[1])
            matrix = self.preconditioner[block, :size].clone()
            matrix.diagonal().add_(matrix.diagonal().abs() * 1e-4 + 1e-3)
            anchors = torch.block_diag(*prior[groups]) if len(prior[groups]) else matrix[:0, :0]
            matrix[: len(anchors), : len(anchors)] += anchors
            problem = (matrix, direction[block], lowest[block] - weights[block])
            steps.append(torch.from_numpy(bounded_step(*(part.cpu().numpy() for part in problem))))
        # Blocks that do not know of each other each correct the whole error, so they take half steps.
        step = torch.cat(steps).to(weights) / min(len(self.blocks), 2)
        return torch.maximum(weights + step, lowest)

    def _prior(self, experience: Experience) -> Tensor:
        """Damping `[groups, functions, functions]`: a rarely used server's values must not jump on a few samples."""
        lengths = torch.arange(4.0, device=experience.queues.device).double()
        steps = increments(self.value.basis, lengths)
        return (self.settings.damping * steps.T @ steps / len(steps)).expand(len(self.value.weights), -1, -1)
