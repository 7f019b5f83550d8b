"""The one trainer. It owns the simulators, and hands an updater nothing but experience."""

import copy
import time
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

import torch

from routing_rl.errors import TrainingError, require_between, require_positive
from routing_rl.learning import guard
from routing_rl.learning.learner import Learner, batch_for
from routing_rl.policies.index import IndexPolicy
from routing_rl.policies.policy import Policy
from routing_rl.queueing.costs import Cost
from routing_rl.queueing.engines import simulate
from routing_rl.queueing.simulator import Experience, Simulator
from routing_rl.queueing.system import System
from routing_rl.randomness import stream

GUARD_REPLICAS = 512


@dataclass(frozen=True)
class Budget:
    """When training ends. Limits are checked between rounds, and no schedule depends on them."""

    rounds: int | None = None  # train exactly this long; None: until the policy stops improving
    patience: int = 4  # rounds without a clear gain after which it has
    max_events: float = 2e9  # simulated arrivals and departures
    max_seconds: float | None = None  # a run that this cuts short is not reproducible
    max_queue: int = 20_000  # a longer queue has run away

    def __post_init__(self) -> None:
        require_between(1 if self.rounds is None else self.rounds, 1, 10**9, "train.rounds")
        require_between(self.patience, 1, 10**9, "train.patience")
        require_positive(self.max_events, "train.max_events")
        require_positive(1 if self.max_seconds is None else self.max_seconds, "train.max_seconds")
        require_between(self.max_queue, 1, 10**9, "train.max_queue")


@dataclass
class Progress:
    rounds: int = 0
    events: int = 0
    seconds: float = 0.0
    last_gain: int = 0  # the round that last improved the policy clearly
    horizon: float = 1.0  # arrivals that it takes to see what a policy does


class _Census:
    """Mean queue lengths and traffic shares of a round, from its latest few updates."""

    def __init__(self) -> None:
        self.recent: deque[Experience] = deque(maxlen=1)

    def add(self, experience: Experience) -> None:
        if self.recent.maxlen == 1 and len(experience.actions) == 1:
            self.recent = deque(maxlen=1000)
        self.recent.append(experience)

    def figures(self) -> dict[str, float]:
        lengths = torch.cat([experience.queues.flatten(1) for experience in self.recent], 1).float().mean(1)
        actions = torch.cat([experience.actions.flatten() for experience in self.recent])
        shares = torch.bincount(actions, minlength=len(lengths)) / len(actions)
        return {
            f"{name}/server_{server}": float(values[server])
            for name, values in (("queue_length", lengths), ("traffic_share", shares))
            for server in range(0, len(lengths), len(lengths) // 13 + 1)
        }


class Trainer:
    """Call `train_round` until `stop_reason` gives one. The state between two rounds is all in `state_dict`."""

    def __init__(
        self, learner: Learner, system: System, cost: Cost, seed: int, device: torch.device | str = "cpu"
    ) -> None:
        self.learner, self.progress = learner, Progress()
        self.generator = stream(seed, "training", device)
        self.value = learner.make_value(system.group_numbers, self.generator).to(device)
        self.best = copy.deepcopy(self.value)
        self.updater = updater = learner.make_updater(self.value, self.generator)
        self.simulators: list[Simulator] = [
            updater.engine(system, cost, updater.replicas, self.generator)
            if updater.engine is not None
            else simulate(system, cost, updater.replicas, self.generator, updater.copies)
        ]
        if updater.guarded:
            replicas = batch_for(system.servers, GUARD_REPLICAS)
            self.simulators.append(simulate(system, cost, replicas, stream(seed, "guard", device), copies=2))

    def policy(self) -> Policy:
        """The best policy so far."""
        return self.learner.make_policy(self.best)

    def stop_reason(self, budget: Budget) -> str | None:
        progress = self.progress
        if budget.rounds is not None:
            if progress.rounds >= budget.rounds:
                return "train.rounds"
        elif progress.rounds >= self.updater.min_rounds:
            if not self.updater.guarded:
                return "schedule"
            if progress.rounds - progress.last_gain >= budget.patience:
                return "converged"
        if progress.events >= budget.max_events:
            return "train.max_events"
        return "train.max_seconds" if budget.max_seconds and progress.seconds >= budget.max_seconds else None

    def train_round(self, budget: Budget) -> dict[str, float]:
        """One round of updates, then the guard's verdict on the new weights. Returns figures to log."""
        started, updater, progress, simulator = time.perf_counter(), self.updater, self.progress, self.simulators[0]
        if progress.rounds == 0 and updater.guarded:
            self._calibrate(budget)
        census = _Census()
        for update in range(updater.begin_round(progress.rounds, progress.horizon)):
            if updater.copies > 1 and (update == 0 or updater.realign):
                simulator.align()
            experience = simulator.run(updater.behaviour(), updater.steps).experience
            updater.update(experience)
            census.add(experience)
        figures = updater.end_round()
        self._check(budget)
        progress.rounds += 1

        verdict = guard.Verdict(accept=True, clear_gain=False)
        if updater.guarded:
            self._observe_horizon(experience)
            verdict = guard.compare(
                self.simulators[1], self.policy(), self.learner.make_policy(self.value), progress.horizon
            )
        if verdict.accept:
            self.best.load_state_dict(self.value.state_dict())
        if verdict.clear_gain:
            progress.last_gain = progress.rounds
        progress.events = sum(simulator.events for simulator in self.simulators)
        progress.seconds += time.perf_counter() - started
        figures |= {"accepted": float(verdict.accept), "horizon": progress.horizon}
        return {f"training/{name}": figure for name, figure in figures.items()} | census.figures()

    def _calibrate(self, budget: Budget) -> None:
        """Fill the queues under join-the-shortest-queue, which needs no rates and is always stable."""
        shortest = IndexPolicy(lambda lengths: lengths, len(self.simulators[0].queues))
        for simulator in self.simulators:
            while simulator.steps < min(max(4 * self.progress.horizon, 64), 2048):
                experience = simulator.run(shortest, 32).experience
                self._observe_horizon(experience)
        self.updater.calibrate(experience)
        self._check(budget)
        self.best.load_state_dict(self.value.state_dict())

    def _observe_horizon(self, experience: Experience) -> None:
        """The variance of the number of jobs is of the order of the mixing time."""
        first_copy = experience.queues[:, :, : experience.queues.shape[2] // self.updater.copies]
        self.progress.horizon = max(float(first_copy.sum(0, dtype=torch.int32).float().var()), 1.0)

    def _check(self, budget: Budget) -> None:
        number = self.progress.rounds + 1
        if not self.updater.finite():
            raise TrainingError(f"The weights stopped being finite in round {number}: lower the agent's step size.")
        if (longest := int(self.simulators[0].queues.max())) > budget.max_queue:
            raise TrainingError(
                f"The queues ran away in round {number}: one holds {longest:,} jobs, over "
                f"train.max_queue={budget.max_queue:,}. Raise that if the system is meant to hold so many."
            )

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, copied."""
        simulators = [simulator.state_dict() for simulator in self.simulators]
        state = {"rule": self.updater.state_dict(), "best": self.best.state_dict(), "simulators": simulators}
        return copy.deepcopy(state | {"progress": asdict(self.progress), "generator": self.generator.get_state()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.progress = Progress(**state["progress"])
        self.updater.load_state_dict(state["rule"])
        self.best.load_state_dict(state["best"])
        self.generator.set_state(state["generator"])
        for simulator, stored in zip(self.simulators, state["simulators"], strict=True):
            simulator.load_state_dict(stored)
