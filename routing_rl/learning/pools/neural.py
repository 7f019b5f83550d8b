"""What NNS and PPO share with an `IndexNetwork`: paired lambda-returns, and Adam steps that stay near the policy."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from routing_rl.learning.exploration import regret_share, softmax_regret, temperature_for
from routing_rl.learning.learner import Learner, TriedUpdater, Weights
from routing_rl.learning.pools.baseline import Baseline, decay_for
from routing_rl.learning.pools.starts import first_guesses
from routing_rl.policies.features import Features
from routing_rl.policies.shared import IndexNetwork, SharedNetworkPolicy
from routing_rl.queueing.simulator import Experience
from routing_rl.randomness import draw_seed, lent_seed

MAX_DIVERGENCE = 0.04  # Kullback-Leibler, at which an update ends
MINIBATCH = 2**14  # decisions x servers


@dataclass
class WithSharedNetwork(Learner):
    """An agent's `settings`, with the network and the updater for a structure."""

    settings: Any
    features: Features
    updater: Callable[..., "NeuralUpdater"]

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> IndexNetwork:
        with lent_seed(draw_seed(generator)):
            return IndexNetwork(self.features, self.settings.width)

    def make_updater(self, value: IndexNetwork, generator: torch.Generator) -> "NeuralUpdater":
        return self.updater(self.settings, value, generator)

    def make_policy(self, value: IndexNetwork) -> SharedNetworkPolicy:
        return SharedNetworkPolicy(value, float(value.temperature))


class Batch(NamedTuple):
    """Decisions of paired copies. The first two are `[copies, n, servers]`, and the rest `[copies, n]`."""

    indices: Tensor  # under the present weights
    before: Tensor  # under those that acted
    actions: Tensor
    returns: Tensor  # of the TD errors: this copy's less its twin's


class NeuralUpdater(TriedUpdater):
    """Up to `small` servers of the paper's model it starts from join-the-shortest-queue, with many small updates."""

    value: IndexNetwork
    small = 0
    _stored = ("temperature",)

    def __init__(self, settings: Any, value: IndexNetwork, generator: torch.Generator) -> None:
        super().__init__(value, generator)
        self.settings, self.structure, self.min_rounds = settings, value.features.structure, settings.anneal_rounds + 2
        self.tried = not (self.structure.textbook and self.structure.servers <= self.small)
        self.copies = 2 if settings.paired else 1
        self.steps, self.updates, self.minibatch = (1024, 4, MINIBATCH) if self.tried else (48, 12, MINIBATCH // 4)
        decisions = (
            settings.batch * (128 if self.tried else 32) * min(32, self.structure.servers) // self.structure.servers
        )
        self.replicas = max(decisions // self.steps // self.copies, 4)
        self.baseline = Baseline(self.structure, self.replicas, self.copies)
        trained = [parameter for parameter in value.parameters() if parameter.requires_grad]
        self.optimiser = torch.optim.Adam(trained, settings.learning_rate, betas=(0.9, 0.99), fused=True)
        self.temperature, self.td_errors = 0.0, [0.0]  # 0 until experience has set it

    @torch.no_grad()
    def calibrate(self, experience: Experience) -> None:
        """On the paper's model the first index is that of join-the-shortest-queue."""
        scale = float(experience.costs.abs().mean()) or 1.0
        self.value.first.weights.mul_(scale / 2)
        self.value.unit.fill_(scale)

    def starts(self, experience: Experience) -> list[Weights]:
        guesses, lowest, work_unit = first_guesses(self.value.features, experience, 1e-3)
        state = self.value.state_dict() | {"first.work_unit": torch.tensor(work_unit, dtype=torch.float64)}
        return [
            state
            | {
                "first.weights": weights.maximum(lowest),
                "temperature": torch.tensor(temperature),
                "unit": torch.tensor(unit),
            }
            for weights, temperature, unit in guesses
        ]

    def adopt(self, weights: Weights) -> None:
        super().adopt(weights)
        self.temperature = 0.0

    def candidates(self) -> list[Weights]:
        shares = (0.0,) if self.structure.view.true_counts else (0.0, 0.7)
        return [self.value.state_dict() | {"temperature": torch.tensor(share * self.temperature)} for share in shares]

    def aligns(self, update: int) -> bool:
        return not self.tried

    def begin_round(self, number: int, horizon: float) -> int:
        settings, self.td_errors = self.settings, []
        self.regret = regret_share(number, settings.first_regret / 2, settings.last_regret, settings.anneal_rounds)
        self.optimiser.param_groups[0]["lr"] = settings.learning_rate * 0.2 ** min(number / settings.anneal_rounds, 1)
        return self.updates

    def behaviour(self) -> SharedNetworkPolicy:
        return SharedNetworkPolicy(self.value, self.temperature or float(self.value.temperature))

    def update(self, experience: Experience) -> None:
        phi, costs, factors = self.baseline.observe(experience, float(self.value.first.work_unit))
        indices_at, actions = self._evaluator(experience), experience.actions.T.flatten()
        with torch.no_grad():
            every = torch.arange(len(actions), device=actions.device)
            before = torch.cat([indices_at(part) for part in every.split(max(MINIBATCH // self.structure.servers, 1))])
        sample, allowed = before[:: len(before) // 1024 + 1 | 1], self.regret * self.baseline.scale
        if not self.temperature:  # the first experience only sets it
            self.temperature = max(temperature_for(sample.T, allowed), float(self.value.temperature))
            return self._rescale(sample, allowed)

        factors = factors.to(before).view(self.copies, -1, 1)
        expected = self.expected_excess(before, actions).view(self.copies, self.replicas, -1)
        excess, gamma = costs - (expected * factors).sum(0).cpu(), self.settings.discount
        decay = gamma * decay_for(
            self.settings.trace_decay, self.baseline.jobs if self.tried else self.baseline.jobs / 2
        )
        td_error = excess + self.baseline.changes(phi, excess, gamma, decay)
        returns = (self.baseline.discounted(td_error, decay).to(before) * factors).flatten()
        self.td_errors.append(float(td_error.square().mean()))

        pairs, size = every.view(self.copies, -1), max(self.minibatch // self.structure.servers // self.copies, 256)
        for _ in range(self.settings.gradient_steps if self.tried else math.ceil(self.settings.gradient_steps / 4)):
            picks = pairs[:, torch.randint(pairs.shape[1], (size,), generator=self.generator, device=pairs.device)]
            batch = Batch(indices_at(picks), before[picks], actions[picks], returns[picks])
            old, new = ((part / -self.temperature).log_softmax(-1) for part in (batch.before, batch.indices.detach()))
            if (old.exp() * (old - new)).sum(-1).mean() > MAX_DIVERGENCE:
                break
            self.optimiser.zero_grad()
            self.loss(batch).backward()
            self.optimiser.step()
        self._rescale(sample, allowed)

    def _evaluator(self, experience: Experience) -> Callable[[Tensor], Tensor]:
        """From numbers of decisions, counted trajectory by trajectory, to their indices under the present weights."""
        value, servers = self.value, self.structure.servers
        if self.structure.counts_alone:  # few counts occur, so the network is asked once for each
            counts = experience.queues[:, :-1].permute(2, 1, 0).reshape(-1, servers).long()
            lengths = torch.arange(int(counts.max()) + 1.0, device=counts.device)[:, None].expand(-1, servers)
            inputs = value.inputs(*value.features.view_of(lengths))
            return lambda picks: value.bend(*inputs).gather(0, counts[picks.flatten()]).view(*picks.shape, servers)
        assert experience.seen is not None and experience.jobs is not None
        parts = zip(
            *(part[:, :-1].flatten(0, 1).float().split(2048) for part in (experience.seen, experience.jobs)),
            strict=True,
        )
        each, first = map(torch.cat, zip(*(value.inputs(*part) for part in parts), strict=True))
        return lambda picks: value.bend(each[picks], first[picks])

    def expected_excess(self, indices: Tensor, actions: Tensor) -> Tensor:
        """What each choice is expected to add to the cost, which the TD errors leave out."""
        return torch.zeros_like(indices[:, 0])

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor: ...

    def _rescale(self, indices: Tensor, regret: float) -> None:
        """For an updater whose indices are costs."""

    def end_round(self) -> dict[str, float]:
        return {
            "td_error": math.sqrt(sum(self.td_errors) / max(len(self.td_errors), 1)),
            "temperature": self.temperature,
        }

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"baseline": self.baseline.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.baseline.load_state_dict(state["baseline"])


class SharedSarsa(NeuralUpdater):
    """Expected SARSA(lambda) on Q(x, a) = V(x) + index(x, a) less the policy's mean index."""

    def expected_excess(self, indices: Tensor, actions: Tensor, before: Tensor | None = None) -> Tensor:
        chances = ((indices if before is None else before) / -self.temperature).softmax(-1)
        return indices.gather(-1, actions[..., None])[..., 0] - (chances * indices).sum(-1)

    def loss(self, batch: Batch) -> Tensor:
        change = self.expected_excess(batch.indices - batch.before, batch.actions, batch.before)
        return (change - batch.returns).square().mean() / batch.returns.square().mean().clamp(min=1e-30)

    def _rescale(self, indices: Tensor, regret: float) -> None:
        """As for SGS: indices and temperature together, so that the policy stays as it is."""
        factor = min(max(regret / max(softmax_regret(indices, self.temperature), 1e-30), 0.5), 1.25)
        self.temperature *= factor
        self.value.gain.mul_(factor)
