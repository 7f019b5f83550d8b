"""NNS: SARSA(lambda) with a neural value, on paired replicas, by Adam on the squared TD error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from routing_rl.errors import require, require_between, require_positive
from routing_rl.learning import pairs
from routing_rl.learning.exploration import cost_scale, recent_states
from routing_rl.learning.learner import Learner
from routing_rl.learning.pools.neural import SharedSarsa, WithSharedNetwork
from routing_rl.learning.sarsa import SarsaSettings, SarsaUpdater
from routing_rl.policies.bases import PowerBasis
from routing_rl.policies.features import Features
from routing_rl.policies.network import NetworkPolicy, Safeguarded, ValueNetwork
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure
from routing_rl.randomness import draw_seed, lent_seed

MINIBATCH = 512


@dataclass
class NNS(SarsaSettings, Learner):
    """Neural SARSA."""

    name: str = "nns"
    trace_decay: float = 0.9
    last_regret: float = 0.01
    anneal_rounds: int = 12
    width: int = 64  # hidden units of the built-in network
    value: Any = None  # instead of it, value(servers) makes a module from queue lengths to Q, both [batch, servers]
    learning_rate: float = 0.01  # of Adam at first; it falls to a tenth as exploration is annealed
    gradient_steps: int = 24  # per update

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self.width, 1, 4096, "agent.width")
        require_positive(self.learning_rate, "agent.learning_rate")
        require_between(self.gradient_steps, 1, 10**4, "agent.gradient_steps")

    def suited_to(self, structure: Structure, quantile: float | None = None) -> Learner:
        """A user's module reads the counts under any view. The built-in one is for the paper's model without groups."""
        super().suited_to(structure, quantile)
        if self.value is not None or (structure.textbook and len(set(structure.groups)) == structure.servers):
            return self
        return WithSharedNetwork(self, Features(structure, PowerBasis()), SharedSarsa)

    def make_value(self, groups: Sequence[int], generator: torch.Generator) -> Safeguarded:
        servers = len(groups)
        with lent_seed(draw_seed(generator)):
            network = ValueNetwork(servers, self.width) if self.value is None else self.value(servers)
            fits = isinstance(network, nn.Module) and network(torch.zeros(5, servers)).shape == (5, servers)
        require(
            fits,
            "agent.value must make a torch.nn.Module from queue lengths [batch, servers] to Q [batch, servers].",
        )
        return Safeguarded(network, servers)

    def make_updater(self, value: Safeguarded, generator: torch.Generator) -> "NeuralUpdater":
        return NeuralUpdater(self, value, generator)

    def make_policy(self, value: Safeguarded) -> NetworkPolicy:
        policy = NetworkPolicy(value, len(value.limits))
        policy.always_stable = bool(value.limits.isfinite().all())
        return policy


class NeuralUpdater(SarsaUpdater):
    value: Safeguarded
    settings: NNS
    _stored = (*SarsaUpdater._stored, "unit")

    def __init__(self, settings: NNS, value: Safeguarded, generator: torch.Generator) -> None:
        super().__init__(settings, value, len(value.limits), generator)
        self.optimiser = torch.optim.Adam(value.parameters(), settings.learning_rate, betas=(0.9, 0.99), fused=True)
        self.unit = 1.0  # the cost that an output of 1 stands for

    def calibrate(self, experience: Experience) -> None:
        lengths = experience.queues.float()
        typical = 1 + float(lengths.mean())
        if isinstance(self.value.network, ValueNetwork):
            self.value.network.get_buffer("length_scale").fill_(typical)
        # One more job costs about the cost per decision for as long as it takes the queues to empty.
        self.unit = cost_scale(experience) * typical * (1 + float(lengths.sum(0).std()))
        self.value.limits.fill_(1)  # nothing is learned yet: all but join-the-shortest-queue
        self._tune(experience)

    def begin_round(self, number: int, horizon: float) -> int:
        decay = 0.1 ** min(number / self.settings.anneal_rounds, 1)
        self.optimiser.param_groups[0]["lr"] = self.settings.learning_rate * decay
        return super().begin_round(number, horizon)

    def behaviour(self) -> NetworkPolicy:
        return NetworkPolicy(self.value, self.servers, self.temperature)

    def update(self, experience: Experience) -> None:
        gamma, actions = self.settings.discount, experience.actions
        states = experience.queues[:, :-1].permute(1, 2, 0).float().contiguous()  # [steps, batch, servers]
        with torch.no_grad():
            q = self.signal(torch.cat([self._q(*part) for part in zip(states.split(8), actions.split(8), strict=True)]))
            td_error = self.costs(experience) / self.unit + gamma * q[1:] - q[:-1]
            td_target = (q[:-1] + pairs.discounted_sums(td_error, gamma * self.settings.trace_decay)).flatten()

        useful = self._informative(experience)
        states, actions = (
            states.view(-1, self.copies, self.replicas, self.servers),
            actions.view(-1, self.copies, self.replicas),
        )
        for _ in range(self.settings.gradient_steps if len(useful) else 0):
            picks = useful[torch.randint(len(useful), (MINIBATCH,), generator=self.generator, device=useful.device)]
            step, replica = picks // self.replicas, picks % self.replicas
            q = self._q(states[step, :, replica].transpose(0, 1), actions[step, :, replica].T)
            loss = (self.signal(q.view(1, -1))[0] - td_target[picks]).square().mean()
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()

        seen = experience.queues.amax((1, 2)) + 1.0
        self.value.limits.copy_(torch.maximum(self.value.limits, seen.minimum((self.value.limits * 1.25).floor() + 1)))
        self.record(td_error * self.unit)
        self._tune(experience)

    @torch.no_grad()
    def _tune(self, experience: Experience) -> None:
        self.tune_temperature(experience, self.value(recent_states(experience).float().T).T, self.unit)

    def _informative(self, experience: Experience) -> Tensor:
        """Flat (step, replica) numbers of the samples that have a gradient: equal copies have none."""
        if not self.settings.paired:
            return torch.arange((self.steps - 1) * self.replicas, device=experience.actions.device)
        return pairs.contrast(pairs.after_routing(experience)[:, :-1]).abs_().amax(0).flatten().nonzero()[:, 0]

    def _q(self, states: Tensor, actions: Tensor) -> Tensor:
        """Q(x, a) in the shape of `actions`."""
        network, lengths, chosen = self.value.network, states.reshape(-1, self.servers), actions.flatten()
        if isinstance(network, ValueNetwork):
            return network.chosen(lengths, chosen).view(actions.shape)
        return network(lengths).gather(1, chosen[:, None]).view(actions.shape)
