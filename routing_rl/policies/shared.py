"""A network that gives each server an index, with one set of weights for all and a bias for each group."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from routing_rl.policies.features import Features
from routing_rl.policies.policy import kernel_parameters
from routing_rl.policies.pool import PoolPolicy, PoolValue, ViewPolicy
from routing_rl.queueing.simulator import Kernel
from routing_rl.queueing.view import AGE, COUNT, OWN, RECENT, SENT, SIZE, WORK_AHEAD, WORK_LEFT

MAX_FACTOR, MAX_SHIFT = 3.0, 8.0  # on the logarithm of the first index, and in units of a typical one


def bounded(value: Any, limit: float) -> Any:
    """Near `value` while that is small, and never past `limit`; for numbers and tensors alike."""
    return value / (1 + abs(value) / limit)


class IndexNetwork(nn.Module):
    """It bends a fixed linear `first` index by a bounded factor and shift. So whatever its weights, an index rises
    without bound with its queue."""

    unit: Tensor
    gain: Tensor
    temperature: Tensor

    def __init__(self, features: Features, width: int) -> None:
        super().__init__()
        self.features, self.first, view = features, PoolValue(features).requires_grad_(False), features.structure.view
        self.rows = (
            [WORK_LEFT, WORK_AHEAD] * view.sizes + [RECENT] * features.sends + [OWN, SENT] * (features.blocks > 1)
        )
        self.fields = [SIZE] * view.sizes + [AGE] * (features.blocks > 1)
        self.hidden = nn.Linear(4 + len(self.rows) + len(self.fields), width)
        self.group_bias = nn.Parameter(torch.randn(len(self.first.weights), width) * 0.3)
        self.group_output = nn.Parameter(torch.zeros(len(self.first.weights), 2))
        self.output = nn.Linear(width, 2, bias=False)
        nn.init.normal_(self.hidden.weight, std=0.7)
        nn.init.zeros_(self.output.weight)
        for name, value in {"unit": 1.0, "gain": 1.0, "temperature": 0.0}.items():
            self.register_buffer(name, torch.tensor(value))

    def inputs(self, seen: Tensor, job: Tensor) -> tuple[Tensor, Tensor]:
        """The network's inputs `[..., servers, n]` and the first index `[..., servers]`, which no weight changes."""
        counts, slots = seen[..., COUNT, :].float(), self.features.slots[:, 0].to(seen.device, torch.float32)
        first, per_work = self.first.indices(seen, job).float(), 1 / self.first.work_unit.float()
        parts = [(counts / slots).clamp(max=1), (counts + 1 - slots).clamp(min=0), first / self.unit, counts / slots]
        parts += [
            seen[..., row, :] * (per_work / slots if row == WORK_LEFT else per_work if row == WORK_AHEAD else 1)
            for row in self.rows
        ]
        parts += [
            (job[..., field, None] * (per_work if field == SIZE else 1)).expand_as(counts) for field in self.fields
        ]
        return torch.stack(parts, -1).float().clamp(min=0).sqrt().sqrt() * 2 - 1.5, first

    def bend(self, inputs: Tensor, first: Tensor) -> Tensor:
        groups = self.first.groups
        hidden = (self.hidden(inputs) + self.group_bias[groups]).relu()
        factor, shift = (self.output(hidden) * hidden.shape[-1] ** -0.5 + self.group_output[groups]).unbind(-1)
        bent = first * bounded(factor, MAX_FACTOR).exp()
        return self.gain * (bent + self.unit * bounded(shift, MAX_SHIFT))

    def indices(self, seen: Tensor, job: Tensor) -> Tensor:
        """`[..., servers]` for views `[..., rows, servers]` and `[..., fields]`; lower is better."""
        return self.bend(*self.inputs(seen, job))

    def forward(self, queue_lengths: Tensor) -> Tensor:
        """The indices `[batch, servers]` that the counts `[batch, servers]` alone give."""
        return self.indices(*self.features.view_of(queue_lengths.float()))


class SharedNetworkPolicy(ViewPolicy):
    """Softmax over the indices of a frozen copy."""

    def __init__(self, network: IndexNetwork, temperature: float) -> None:
        self.value = copy.deepcopy(network).eval().requires_grad_(False)
        super().__init__(network.features, temperature, float(network.first.work_unit))
        self.always_stable = network.features.structure.view.true_counts

    def indices(self, seen: Tensor, job: Tensor) -> Tensor:
        return self.value.to(seen.device).indices(seen, job)

    def compiled_form(self, length: int) -> Kernel:
        if self.stationary:
            return super().compiled_form(length)
        from routing_rl.policies.pool_kernels import network_index

        value, width = self.value.cpu(), self.value.hidden.out_features
        first = PoolPolicy(
            self.features,
            value.first.weights[groups := value.first.groups],
            self.temperature,
            float(value.first.work_unit),
        )
        linear = first.compiled_form(length).parameters[0]
        network = [
            (value.group_bias + value.hidden.bias)[groups],
            value.hidden.weight.T,
            value.output.weight * width**-0.5,
        ]
        network += [value.group_output[groups], self.features.slots[:, 0]]
        tail = [float(value.unit), float(value.gain), len(value.rows), len(value.fields), width, len(linear)]
        parameters = kernel_parameters(linear, *network, value.rows, value.fields, tail)
        return Kernel(network_index, parameters, self.temperature > 0, memory=width)
