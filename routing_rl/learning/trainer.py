"""The one trainer. Its ground owns the simulators, and hands an updater nothing but experience."""

import copy
from collections import deque
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from routing_rl.clock import working_time
from routing_rl.errors import TrainingError, require_between, require_positive
from routing_rl.learning.grounds import make_ground
from routing_rl.learning.learner import Learner
from routing_rl.policies.policy import Policy
from routing_rl.queueing.costs import Cost, tail_quantile
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure
from routing_rl.queueing.system import System
from routing_rl.randomness import lent_seed, stream
from routing_rl.values import make_plain


@dataclass(frozen=True)
class Budget:
    """When training ends. Limits are checked between rounds, and no schedule depends on them."""

    rounds: int | None = None  # train exactly this long; None: until the policy stops improving
    patience: int = 4  # rounds without a clear gain after which it has
    max_events: float = 2e9  # simulated arrivals and departures
    max_seconds: float | None = None  # a run that this cuts short is not reproducible
    max_queue: int = 20_000  # a longer queue has run away

    def __post_init__(self) -> None:
        make_plain(self)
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
            if values.isfinite().all()  # an updater that reads no views is shown no counts
            for server in range(0, len(lengths), len(lengths) // 13 + 1)
        }


class Trainer:
    """Call `train_round` until `stop_reason` gives one. The state between two rounds is all in `state_dict`."""

    def __init__(
        self,
        learner: Learner,
        system: System,
        cost: Cost,
        seed: int,
        device: torch.device | str = "cpu",
        structure: Structure | None = None,
    ) -> None:
        self.structure, self.progress = structure or system.structure, Progress()
        if tail_quantile(cost) is not None:  # response times take the event engine
            self.structure = replace(self.structure, textbook=False)
        self.learner, self.seed = learner.suited_to(self.structure, tail_quantile(cost)), seed
        self.generator = stream(seed, "training", device)
        self.value = self.learner.make_value(system.group_numbers, self.generator).to(device)
        self.best = copy.deepcopy(self.value)
        self.updater = self.learner.make_updater(self.value, self.generator)
        self.ground = make_ground(self.learner, self.updater, system, cost, seed)

    def policy(self) -> Policy:
        """The best policy so far."""
        return self.learner.make_policy(self.best)

    def stop_reason(self, budget: Budget) -> str | None:
        progress = self.progress
        if self.ground.exhausted:
            return "the end of the trace"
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
        """One round of updates, then the verdict on the new weights. Returns figures to log."""
        started, updater, progress, ground = working_time(), self.updater, self.progress, self.ground
        census = _Census()
        with lent_seed(stream(self.seed, f"round {progress.rounds}").initial_seed()):  # for a module with dropout
            if progress.rounds == 0:
                self.best.load_state_dict(ground.prepare())
                self._check(budget)
            for update in range(updater.begin_round(progress.rounds, ground.horizon)):
                if updater.copies > 1 and updater.aligns(update):
                    ground.simulators[0].align()
                updater.update(experience := ground.gather())
                census.add(experience)
            figures = updater.end_round()
            self._check(budget)
            candidate, verdict = ground.judge(self.best.state_dict(), experience)
        progress.rounds += 1
        if verdict.accept:
            self.best.load_state_dict(candidate)
        if verdict.clear_gain:
            progress.last_gain = progress.rounds
        progress.events, progress.horizon = ground.events, ground.horizon
        progress.seconds += working_time() - started
        figures |= {"accepted": float(verdict.accept), "horizon": progress.horizon}
        return {f"training/{name}": figure for name, figure in figures.items()} | census.figures()

    def _check(self, budget: Budget) -> None:
        number, trace = self.progress.rounds + 1, self.ground.system.trace
        if not self.updater.finite():
            raise TrainingError(f"The weights stopped being finite in round {number}: lower the agent's step size.")
        allowed = budget.max_queue + round(self.ground.system.backlog if trace is None else len(trace))
        if (longest := self.ground.simulators[0].longest_queue()) > allowed:
            raise TrainingError(
                f"The queues ran away in round {number}: one holds {longest:,} jobs, over "
                f"train.max_queue={budget.max_queue:,}. Raise that if the system is meant to hold so many."
            )

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, copied."""
        state = {"rule": self.updater.state_dict(), "best": self.best.state_dict(), **self.ground.state_dict()}
        return copy.deepcopy(state | {"progress": asdict(self.progress), "generator": self.generator.get_state()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.progress = Progress(**state["progress"])
        self.updater.load_state_dict(state["rule"])
        self.best.load_state_dict(state["best"])
        self.generator.set_state(state["generator"])
        self.ground.load_state_dict(state)
        self.ground.horizon = self.progress.horizon
