"""The paper's algorithms to the letter: one trajectory, an action and an update at every epoch.

Several independent runs can go side by side, each with its own weights and trajectory; the first one is scored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import nn

from routing_rl.errors import require, require_between, require_positive
from routing_rl.learning.paper_rules import AdamRule, RestrainedRule
from routing_rl.learning.rule import Learner
from routing_rl.policies.bases import PowerBasis
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.policies.network import NetworkPolicy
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
        require_between(self.round_steps, 1, 10**6, "agent.round_steps")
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

    def make_rule(self, value: nn.ModuleList, generator: torch.Generator) -> RestrainedRule:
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

    def make_rule(self, value: nn.ModuleList, generator: torch.Generator) -> AdamRule:
        return AdamRule(self, value, generator)

    def make_policy(self, value: nn.ModuleList) -> NetworkPolicy:
        return NetworkPolicy(value[0], value[0].get_parameter("0.weight").shape[1], self.temperature)
