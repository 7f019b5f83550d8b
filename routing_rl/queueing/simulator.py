"""The one simulator interface: route with a policy for some steps, and get back what happened.

States are int32 tensors with the servers first, `[servers, batch]`, so that reductions over servers run along whole
rows. The task never ends: a rollout stops where the next one starts, and no state is terminal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from routing_rl.queueing.costs import Cost
from routing_rl.queueing.system import System
from routing_rl.randomness import draw_seed, stream

BLOCK_ENTRIES = 2**18

# glibc reuses freed memory only up to the largest allocation that it has seen freed (32 MiB at most). Without this
# one, which is never touched, each block of a wide batch gets fresh pages from the system and pays to fault them in.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


class Decision(NamedTuple):
    """What a dispatcher knows when a job arrives."""

    queues: Tensor  # [servers, batch]
    random: Callable[[], Tensor]  # draws uniform numbers [batch]
    number: int  # of this decision, from 0
    backlog: Tensor | None = None  # [servers, batch], time until each server is free; only for `knows_sizes`


class Router(Protocol):
    """The side of a policy that a simulator uses."""

    knows_sizes: bool

    def route(self, decision: Decision) -> Tensor: ...


@dataclass(frozen=True)
class Experience:
    """All that a learner may see."""

    queues: Tensor  # [servers, steps + 1, batch]: the state at each decision, and after the last step
    actions: Tensor  # [steps, batch]
    costs: Tensor  # [steps, batch]: cost accrued until the next decision
    elapsed: Tensor  # [steps, batch]: time until the next decision


@dataclass(frozen=True)
class Rollout:
    """Experience, and the measurements that only the evaluator reads, computed on demand."""

    experience: Experience
    job_time: Callable[[], Tensor]  # [steps, batch]: the integral of the number of jobs
    response: Callable[[], Tensor]  # [steps, batch]: of the routed job (its expectation, unless jobs are tracked)
    routed: Tensor | None = None  # [steps, batch]: whether a job arrived, where steps are not all arrivals


class Simulator(ABC):
    """`replicas` independent systems that start empty.

    With `copies` > 1 the batch holds that many copies of them, one after the other, which meet the same traffic.
    """

    tracks_jobs: ClassVar[bool] = False
    _stored: ClassVar[tuple[str, ...]] = ("queues", "steps", "events")

    def __init__(self, system: System, cost: Cost, replicas: int, generator: torch.Generator, copies: int = 1) -> None:
        self.system, self.cost, self.replicas, self.copies = system, cost, replicas, copies
        self.batch = replicas * copies
        self.device = generator.device
        self.rates = torch.tensor(system.service_rates, dtype=torch.float64, device=self.device)
        self.queues = torch.zeros(system.servers, self.batch, dtype=torch.int32, device=self.device)
        self.steps = 0
        self.events = 0  # real arrivals and departures, over the whole batch
        self.reseed(draw_seed(generator))

    def reseed(self, seed: int) -> None:
        """Traffic and routing draw from separate streams, so that every policy meets the same traffic."""
        self.traffic = stream(seed, "traffic", self.device)
        self.routing = stream(seed, "routing", self.device)

    @abstractmethod
    def run(self, policy: Router, steps: int) -> Rollout:
        """Advance every replica by `steps` decisions."""

    def align(self) -> None:
        """Put every copy into the state of the first."""
        self.queues = self.queues[:, : self.replicas].repeat(1, self.copies)

    def blocks(self, steps: int) -> list[int]:
        """Split `steps` into runs that fit the processor's cache; memory then stays flat however long the whole."""
        size = min(max(BLOCK_ENTRIES // self.queues.numel(), 64 if self.tracks_jobs else 4), 512)
        return [min(size, steps - start) for start in range(0, steps, size)]

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._stored}
        return state | {"traffic": self.traffic.get_state(), "routing": self.routing.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._stored:
            setattr(self, name, state[name].to(self.device) if isinstance(state[name], Tensor) else state[name])
        self.traffic.set_state(state["traffic"])
        self.routing.set_state(state["routing"])

    def _random(self) -> Tensor:
        return torch.rand(self.batch, generator=self.routing, device=self.device)

    def _new_path(self, steps: int) -> Tensor:
        """Room for the states of a run, `[servers, steps + 1, batch]`, with the current one first."""
        path = self.queues.new_empty(self.system.servers, steps + 1, self.batch)
        path[:, 0] = self.queues
        return path

    def _finish(self, path: Tensor, arrivals: int) -> None:
        departures = arrivals + int(path[:, 0].sum()) - int(path[:, -1].sum())
        self.events += arrivals + departures
        self.steps += path.shape[1] - 1
        self.queues = path[:, -1].clone(memory_format=torch.contiguous_format)
