"""The neural value module of NNS, the safeguard around it, and its policy."""

import copy
import math

import torch
from torch import Tensor, nn

from routing_rl.policies.policy import Policy, check_states, sample, softmin
from routing_rl.queueing.simulator import Decision

MAX_TABLE = 2**15


class ValueNetwork(nn.Module):
    """Q(x, a) = V(x + e_a), where V is two fully connected layers with a ReLU between them."""

    def __init__(self, servers: int, width: int = 64) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(servers, width), nn.Linear(width, 1)
        nn.init.normal_(self.hidden.weight, std=servers**-0.5)
        nn.init.normal_(self.hidden.bias, std=1.0)
        nn.init.normal_(self.output.weight, std=0.1 * width**-0.5)
        nn.init.zeros_(self.output.bias)
        self.register_buffer("length_scale", torch.ones(()))  # a typical queue length, set from observation

    def forward(self, queue_lengths: Tensor) -> Tensor:
        """Q `[batch, servers]`. One more job only adds a column of the first layer, so the work is linear in them."""
        weight = self.hidden.weight.T / self.get_buffer("length_scale")
        before = torch.addmm(self.hidden.bias, queue_lengths, weight)
        return ((before + weight.contiguous()[:, None]).relu_() @ self.output.weight[0]).T + self.output.bias

    def chosen(self, queue_lengths: Tensor, actions: Tensor) -> Tensor:
        """Q `[batch]` of one action per state."""
        after = queue_lengths.scatter_add(1, actions[:, None], torch.ones_like(queue_lengths[:, :1]))
        return self.output(self.hidden(after / self.get_buffer("length_scale")).relu_())[:, 0]


class Safeguarded(nn.Module):
    """Trusts `network` only up to the queue lengths `limits` that training has met.

    A server at its limit gets no job while another is below its own; once all are there, the one least over, in
    proportion, does. So whatever the network says, no queue grows far unless all servers are busy.
    """

    limits: Tensor

    def __init__(self, network: nn.Module, servers: int) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("limits", torch.full((servers,), torch.inf))

    def forward(self, queue_lengths: Tensor) -> Tensor:
        """Scores `[batch, servers]`: Q where the network is trusted, and above any Q elsewhere."""
        lengths = queue_lengths.float()
        values = self.network(torch.minimum(lengths, self.limits))
        return torch.where(lengths < self.limits, values, lengths / self.limits * 1e20)


class NetworkPolicy(Policy):
    """Softmax over a frozen copy of any module from queue lengths `[batch, servers]` to Q `[batch, servers]`."""

    def __init__(self, value: nn.Module, servers: int, temperature: float = 0.0) -> None:
        self.value = copy.deepcopy(value).eval().requires_grad_(False)
        self.servers, self.temperature = servers, temperature
        self._device: torch.device | None = None
        self._sides = [0] * servers
        self._table: Tensor | None = None

    def probabilities(self, queue_lengths: Tensor) -> Tensor:
        states = check_states(queue_lengths, self.servers)
        return softmin(self._values(states.float()), self.temperature)

    def _values(self, lengths: Tensor) -> Tensor:
        if lengths.device != self._device:  # the solver asks on the CPU, the simulator on its own device
            self.value, self._device = self.value.to(lengths.device), lengths.device
        return self.value(lengths)

    def route(self, decision: Decision) -> Tensor:
        queues = decision.queues
        longest = queues.amax(1).tolist()
        if any(length >= side for length, side in zip(longest, self._sides, strict=True)):
            self._tabulate(longest, queues)
        if self._table is None:
            choices = self._choices(queues)
        else:
            choices = self._table.index_select(-1, (queues * self._strides).sum(0, dtype=torch.int32))
        return sample(choices, decision.random()) if self.temperature > 0 else choices

    def _choices(self, queues: Tensor) -> Tensor:
        """Probabilities `[servers, batch]`, or at temperature 0 the chosen servers `[batch]`."""
        values = self._values(queues.float().T).T
        if self.temperature > 0:
            return ((values.amin(0) - values) / self.temperature).softmax(0)
        return values.min(0).indices

    def _tabulate(self, longest: list[int], queues: Tensor) -> None:
        """While the states met fit a small box, ask the network once for all of them instead of at every step."""
        sides = [max(length + length // 4 + 2, side) for length, side in zip(longest, self._sides, strict=True)]
        if math.prod(sides) > MAX_TABLE:
            self._table, self._sides = None, [2**31] * self.servers
            return
        cells = torch.arange(math.prod(sides), dtype=torch.int32, device=queues.device)
        self._sides, self._strides = sides, cells.new_tensor(cells.view(sides).stride())[:, None]
        states = cells // self._strides % cells.new_tensor(sides)[:, None]
        self._table = torch.cat([self._choices(part) for part in states.split(1024, 1)], -1)
