"""The paper's algorithms to the letter: one trajectory, an action and an update at every epoch.

Several independent runs can go side by side, each with its own weights and trajectory; the first one is scored.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from routing_rl.errors import require, require_between, require_positive
from routing_rl.learning.rule import Learner, UpdateRule
from routing_rl.policies.bases import PowerBasis
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.policies.network import NetworkPolicy
from routing_rl.policies.policy import sample
from routing_rl.queueing.simulator import Decision, Experience
from routing_rl.randomness import normal, uniform


@dataclass
class PaperSettings:
    discount: float = 0.95  # per epoch
    temperature: float = 0.01
    steps: int = 50_000  # epochs of training, rounded up to whole rounds
    round_steps: int = 2_500  # epochs between two points of the learning curve
    start_length: int = 5  # initial queue lengths are uniform from 0 to this
    charge_next: bool = True  # charge a holding time at the next state's cost, as the paper does
    runs: int = 1

    def __post_init__(self) -> None:
        require(0 < self.discount < 1, f"agent.discount is {self.discount}: set it above 0 and below 1.")
        require_positive(self.temperature, "agent.temperature")
        require_between(self.steps, 1, 10**10, "agent.steps")
        require_between(self.round_steps, 1, 10**7, "agent.round_steps")
        require_between(self.start_length, 0, 1000, "agent.start_length")
        require_between(self.runs, 1, 4096, "agent.runs")


@dataclass
class PaperSGS(PaperSettings, Learner):
    """The paper's SGS. Step k has size step_size / (1 + k / step_delay) ** step_power."""

    name: str = "sgs_paper"
    basis: Any = field(default_factory=PowerBasis)
    floor: float = 0.01  # w_l
    step_size: float = 1e-3
    step_delay: float = 1e4
    step_power: float = 0.75

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self.floor, 1e-12, 1, "agent.floor")
        require_positive(self.step_size, "agent.step_size")
        require_positive(self.step_delay, "agent.step_delay")
        require_between(self.step_power, 0, 4, "agent.step_power")

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> nn.ModuleList:
        values = nn.ModuleList(LinearValue(range(len(groups)), self.basis) for _ in range(self.runs))
        for weights in values.parameters():
            weights.data = uniform(generator, *weights.shape)
            weights.data[:, -1] = self.floor + (1 - self.floor) * weights.data[:, -1]
        return values

    def make_rule(self, value: nn.ModuleList, generator: torch.Generator) -> "RestrainedRule":
        return RestrainedRule(self, value, generator)

    def make_policy(self, value: nn.ModuleList) -> LinearPolicy:
        return LinearPolicy.of(cast(LinearValue, value[0]), self.temperature)


@dataclass
class PaperNNS(PaperSettings, Learner):
    """The paper's NNS: two fully connected layers from the queue lengths to one Q per action."""

    name: str = "nns_paper"
    width: int = 64
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self.width, 1, 4096, "agent.width")
        require_positive(self.learning_rate, "agent.learning_rate")

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> nn.ModuleList:
        servers = len(groups)
        with torch.random.fork_rng(devices=[]):  # `Linear` would otherwise use up global random numbers
            values = nn.ModuleList(
                nn.Sequential(nn.Linear(servers, self.width), nn.ReLU(), nn.Linear(self.width, servers))
                for _ in range(self.runs)
            )
        for weights in values.parameters():
            weights.data = 0.1 * normal(generator, *weights.shape, dtype=torch.float32)
        return values

    def make_rule(self, value: nn.ModuleList, generator: torch.Generator) -> "AdamRule":
        return AdamRule(self, value, generator)

    def make_policy(self, value: nn.ModuleList) -> NetworkPolicy:
        return NetworkPolicy(value[0], value[0].get_parameter("0.weight").shape[1], self.temperature)


class EpochRule(UpdateRule):
    """SARSA(0) on one trajectory per run. `weights` `[runs, parameters]` is written to the modules after each round."""

    value: nn.ModuleList
    steps, guarded, knows_sizes = 1, False, False
    _stored = ("action", "count")

    def __init__(self, settings: PaperSettings, value: nn.ModuleList, generator: torch.Generator) -> None:
        super().__init__(value, generator)
        self.settings, self.replicas = settings, settings.runs
        self.every_epoch = {"charge_next": settings.charge_next, "start_length": settings.start_length}
        self.round_steps = min(settings.round_steps, settings.steps)
        self.min_rounds = math.ceil(settings.steps / self.round_steps)
        self.weights = parameters_to_vector(value.parameters()).detach().view(settings.runs, -1)
        self.action: Tensor | None = None  # a[k + 1] is drawn for update k, and is then the one that is taken
        self.count = 0

    def begin_round(self, number: int, horizon: float) -> int:
        self.weights.copy_(parameters_to_vector(self.value.parameters()).detach().view_as(self.weights))
        self.squared_errors = torch.zeros_like(self.weights[:, 0])
        return self.round_steps

    def behaviour(self) -> "EpochRule":
        return self

    def route(self, decision: Decision) -> Tensor:
        return self._choose(self.values(decision.queues.T)) if self.action is None else self.action

    def _choose(self, q: Tensor) -> Tensor:
        return sample((q.T / -self.settings.temperature).softmax(0), uniform(self.generator, len(q)))

    @torch.no_grad()
    def update(self, experience: Experience) -> None:
        state, next_state = experience.queues.permute(1, 2, 0)
        next_q = self.values(next_state)
        self.action = self._choose(next_q)
        td_target = experience.costs[0].add(next_q.gather(1, self.action[:, None])[:, 0], alpha=self.settings.discount)
        td_error = self.descend(state, experience.actions.T, td_target)
        self.squared_errors.addcmul_(td_error, td_error)
        self.count += 1

    @abstractmethod
    def values(self, states: Tensor) -> Tensor:
        """Q `[runs, servers]` at one integer state `[runs, servers]` per run."""

    @abstractmethod
    def descend(self, states: Tensor, actions: Tensor, td_target: Tensor) -> Tensor:
        """Move Q at `actions` `[runs, 1]` towards the target, and return the TD error `[runs]`."""

    def end_round(self) -> dict[str, float]:
        vector_to_parameters(self.weights.flatten().clone(), self.value.parameters())
        return {"td_error": math.sqrt(float(self.squared_errors[0]) / self.round_steps)}

    def finite(self) -> bool:
        return bool(self.weights.isfinite().all(1).any())  # runs side by side do not stop each other


class RestrainedRule(EpochRule):
    """w <- w + alpha_k Delta phi(x, a) / B_alpha."""

    settings: PaperSGS

    def __init__(self, settings: PaperSGS, value: nn.ModuleList, generator: torch.Generator) -> None:
        super().__init__(settings, value, generator)
        self.by_server = self.weights.view(settings.runs, *cast(LinearValue, value[0]).weights.shape)
        self.top = self.by_server[..., -1]

    def values(self, states: Tensor) -> Tensor:
        lengths = states.double()
        before, after = (self.settings.basis(torch.stack([lengths, lengths + 1])) * self.by_server).sum(3)
        return after - before + before.sum(1, keepdim=True)

    def descend(self, states: Tensor, actions: Tensor, td_target: Tensor) -> Tensor:
        settings = self.settings
        phi = settings.basis(states.scatter_add(1, actions, torch.ones_like(states)).double())
        td_error = td_target - (phi * self.by_server).sum((1, 2))
        step_size = settings.step_size / (1 + self.count / settings.step_delay) ** settings.step_power
        step = phi.mul_((step_size * td_error)[:, None, None])
        # A top weight on its floor gives x / 0: infinite if the step points down, and no restraint if it is 0.
        restraint = (-step[..., -1] / (self.top - settings.floor)).nan_to_num_(0, math.inf).amax(1).clamp_(min=1)
        self.by_server.addcdiv_(step, restraint[:, None, None])
        self.top.clamp_(min=settings.floor)  # rounding only
        return td_error


class AdamRule(EpochRule):
    """Adam on the squared TD error. The gradient is written out, as autograd would take most of such a small step."""

    settings: PaperNNS

    def __init__(self, settings: PaperNNS, value: nn.ModuleList, generator: torch.Generator) -> None:
        super().__init__(settings, value, generator)
        shapes = [parameter.shape for parameter in value[0].parameters()]
        parts = self.weights.split([shape.numel() for shape in shapes], 1)
        self.layers = [part.view(settings.runs, shape[0], -1) for part, shape in zip(parts, shapes, strict=True)]
        self.optimiser = torch.optim.Adam([self.weights], settings.learning_rate, fused=True)

    def _forward(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, first_bias, second, second_bias = self.layers
        inputs = states.float()[..., None]
        hidden = torch.baddbmm(first_bias, first, inputs).relu_()
        return inputs, hidden, torch.baddbmm(second_bias, second, hidden)[..., 0]

    def values(self, states: Tensor) -> Tensor:
        return self._forward(states)[2]

    def descend(self, states: Tensor, actions: Tensor, td_target: Tensor) -> Tensor:
        inputs, hidden, q = self._forward(states)
        td_error = td_target.float()[:, None] - q.gather(1, actions)
        at_output = torch.zeros_like(q).scatter_(1, actions, -2 * td_error)[..., None]
        at_hidden = torch.bmm(self.layers[2].mT, at_output).mul_(hidden.sign())
        gradients = (at_hidden * inputs.mT, at_hidden, at_output * hidden.mT, at_output)
        self.weights.grad = torch.cat([gradient.flatten(1) for gradient in gradients], 1)
        self.optimiser.step()
        return td_error[:, 0]
