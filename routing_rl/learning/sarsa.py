"""What the linear and the neural SARSA rules share: pairing, the exploration schedule and the size of a round."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from routing_rl.errors import require, require_between
from routing_rl.learning import exploration, pairs
from routing_rl.learning.learner import Updater, batch_for
from routing_rl.queueing.simulator import Experience
from routing_rl.values import make_plain

STEPS = 96  # decisions per update


@dataclass
class SarsaSettings:
    discount: float = 1.0  # per decision; 1 minimises the long-run average cost
    trace_decay: float = 0.95  # lambda
    paired: bool = True  # learn from the difference of two copies on the same traffic
    first_regret: float = 0.1  # share of the average cost that exploration may add in the first round
    last_regret: float = 0.005  # and from round `anneal_rounds` on
    anneal_rounds: int = 8
    batch: int = 512  # trajectories side by side; fewer past 16 servers

    def __post_init__(self) -> None:
        make_plain(self)
        require(0 < self.discount <= 1, f"agent.discount is {self.discount}: set it above 0 and at most 1.")
        require_between(self.trace_decay, 0, 1, "agent.trace_decay")
        require_between(self.first_regret, 1e-6, 10, "agent.first_regret")
        require_between(self.last_regret, 1e-6, 10, "agent.last_regret")
        require_between(self.anneal_rounds, 1, 10**6, "agent.anneal_rounds")
        require_between(self.batch, 16, 2**14, "agent.batch")


class SarsaUpdater(Updater):
    steps = STEPS
    _stored: tuple[str, ...] = ("scale", "temperature")

    def __init__(self, settings: SarsaSettings, value: nn.Module, servers: int, generator: torch.Generator) -> None:
        super().__init__(value, generator)
        self.settings, self.servers = settings, servers
        self.copies = 2 if settings.paired else 1
        self.replicas = batch_for(servers, settings.batch) // self.copies
        self.min_rounds = settings.anneal_rounds + 2
        self.scale = self.temperature = 1.0  # the mean cost per decision, and the softmax's temperature
        self.regret, self.td_errors = settings.first_regret, [0.0]

    def begin_round(self, number: int, horizon: float) -> int:
        settings, self.td_errors = self.settings, []
        self.regret = exploration.regret_share(
            number, settings.first_regret, settings.last_regret, settings.anneal_rounds
        )
        return min(max(round(math.sqrt(horizon)), 2), 16, 2 + 3 * number)

    def end_round(self) -> dict[str, float]:
        return {"td_error": math.sqrt(sum(self.td_errors) / len(self.td_errors)), "temperature": self.temperature}

    def signal(self, values: Tensor) -> Tensor:
        """What is fitted of values or features `[..., steps, batch]`: their contrast; unpaired, less their mean."""
        return pairs.contrast(values) if self.settings.paired else values - values.mean((-2, -1), keepdim=True)

    def costs(self, experience: Experience) -> Tensor:
        """The costs of all steps but the last, whose next action is not known."""
        return (pairs.contrast(experience.costs) if self.settings.paired else pairs.excess_costs(experience))[:-1]

    def record(self, td_error: Tensor) -> None:
        self.td_errors.append(float(td_error.double().square().mean()))

    def tune_temperature(self, experience: Experience, values: Tensor, unit: float = 1.0) -> None:
        """`values` `[servers, batch]` are Q at recent states, and `unit` is the cost that a value of 1 stands for."""
        self.scale = exploration.cost_scale(experience)
        self.temperature = exploration.temperature_for(values, self.regret * self.scale / unit)
