"""What plugs into the trainer: a `Learner` holds the settings, and makes a value module and its `Updater`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from routing_rl.policies.policy import Policy
from routing_rl.queueing.simulator import Experience, Router, Simulator


class Updater(ABC):
    """Turns experience into weights. It is never given the system, so it cannot see a rate."""

    replicas: int
    copies = 1  # of each replica, on the same traffic; they start every round in one state
    realign = False  # and every update too
    steps: int  # decisions between two updates
    engine: Callable[..., Simulator] | None = None  # a simulator class of its own, which the trainer builds
    guarded = True  # keep the best weights by paired simulation, and stop when they no longer improve
    min_rounds: int  # the length of its schedule
    optimiser: torch.optim.Optimizer  # if it has one, it is stored too
    _stored: tuple[str, ...] = ()

    def __init__(self, value: nn.Module, generator: torch.Generator) -> None:
        self.value, self.generator = value, generator

    def calibrate(self, experience: Experience) -> None:  # noqa: B027
        """Take units from a run under join-the-shortest-queue, before the first round."""

    @abstractmethod
    def begin_round(self, number: int, horizon: float) -> int:
        """The number of updates in round `number`; `horizon` is the observed memory of the queues, in arrivals."""

    @abstractmethod
    def behaviour(self) -> Router:
        """The policy that gathers the next experience."""

    @abstractmethod
    def update(self, experience: Experience) -> None: ...

    @abstractmethod
    def end_round(self) -> dict[str, float]:
        """Figures to log."""

    def finite(self) -> bool:
        return all(parameter.isfinite().all() for parameter in self.value.parameters())

    def state_dict(self) -> dict[str, Any]:
        state = {"value": self.value.state_dict()} | {name: getattr(self, name) for name in self._stored}
        return state | ({"optimiser": self.optimiser.state_dict()} if hasattr(self, "optimiser") else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.value.load_state_dict(state["value"])
        if hasattr(self, "optimiser"):
            self.optimiser.load_state_dict(state["optimiser"])
        for name in self._stored:
            entry = state[name]
            setattr(self, name, entry.to(self.generator.device) if isinstance(entry, Tensor) else entry)


class Learner(ABC):
    """The settings of a learning agent. `groups` has one entry per server; equal entries may share weights."""

    name: str

    @abstractmethod
    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> nn.Module: ...

    @abstractmethod
    def make_updater(self, value: Any, generator: torch.Generator) -> Updater: ...

    @abstractmethod
    def make_policy(self, value: Any) -> Policy:
        """The policy that is scored and stored, frozen at the value's present weights."""


def batch_for(servers: int, small_system_batch: int) -> int:
    """Fewer replicas for more servers, so that a step takes about the same time."""
    return max(min(small_system_batch, small_system_batch * 16 // servers), small_system_batch // 8)
