"""The paper's algorithms to the letter: one trajectory, an action and an update at every epoch.

Several independent runs can go side by side, each with its own weights and trajectory; the first one is scored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import nn

from routing_rl.learning.learner import Learner
from routing_rl.paper.settings import LinearSettings, NetworkSettings
from routing_rl.paper.updates import AdamUpdater, RestrainedUpdater
from routing_rl.policies.linear import LinearPolicy, LinearValue
from routing_rl.policies.network import NetworkPolicy
from routing_rl.randomness import normal, uniform


@dataclass
class PaperSGS(LinearSettings, Learner):
    """The paper's SGS."""

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> nn.ModuleList:
        values = nn.ModuleList(LinearValue(range(len(groups)), self.basis) for _ in range(self.runs))
        for weights in values.parameters():
            weights.data = uniform(generator, *weights.shape)
            weights.data[:, -1] = self.floor + (1 - self.floor) * weights.data[:, -1]
        return values

    def make_updater(self, value: nn.ModuleList, generator: torch.Generator) -> RestrainedUpdater:
        return RestrainedUpdater(self, value, generator)

    def make_policy(self, value: nn.ModuleList) -> LinearPolicy:
        return LinearPolicy.of(cast(LinearValue, value[0]), self.temperature)


@dataclass
class PaperNNS(NetworkSettings, Learner):
    """The paper's NNS: two fully connected layers from the queue lengths to one Q per action."""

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

    def make_updater(self, value: nn.ModuleList, generator: torch.Generator) -> AdamUpdater:
        return AdamUpdater(self, value, generator)

    def make_policy(self, value: nn.ModuleList) -> NetworkPolicy:
        return NetworkPolicy(value[0], value[0].get_parameter("0.weight").shape[1], self.temperature)
