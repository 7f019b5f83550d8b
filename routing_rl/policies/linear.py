"""The linear value module of SGS, and its policy."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from routing_rl.policies.bases import Basis, increments, stabilises
from routing_rl.policies.index import IndexPolicy


class LinearValue(nn.Module):
    """Q(x, a) = V(x + e_a), where V(y) = sum_n weights[group of n] . basis(y_n) + total_weights . (sum y) ** powers.

    The second term is the same for every action, so it never changes a decision. It takes up the part of the true
    value that couples the queues, which would otherwise bend the per-server weights.
    """

    groups: Tensor
    total_powers: Tensor

    def __init__(self, groups: Sequence[int], basis: Basis, total_powers: Sequence[float] = ()) -> None:
        super().__init__()
        self.basis = basis
        functions = basis(torch.zeros(1, dtype=torch.float64)).shape[-1]
        self.register_buffer("groups", torch.tensor(groups))
        self.register_buffer("total_powers", torch.tensor(total_powers, dtype=torch.float64))
        self.weights = nn.Parameter(torch.zeros(max(groups) + 1, functions, dtype=torch.float64))
        self.total_weights = nn.Parameter(torch.zeros(len(total_powers), dtype=torch.float64))
        with torch.no_grad():
            self.weights[:, -1] = 1  # equal rising marginal values: join the shortest queue

    def forward(self, queue_lengths: Tensor) -> Tensor:
        """Q `[batch, servers]` of queue lengths `[batch, servers]`."""
        lengths, weights = queue_lengths.double(), self.weights[self.groups]
        total = (lengths.sum(1, keepdim=True) + 1) ** self.total_powers @ self.total_weights
        before = (self.basis(lengths) * weights).sum((1, 2)) + total
        return before[:, None] + (increments(self.basis, lengths) * weights).sum(2)

    def features(self, queues: Tensor) -> Tensor:
        """The gradient of V, `[parameters, n]` in float32, at integer states `[servers, n]`."""
        totals = queues.sum(0, dtype=torch.int32)
        lengths = torch.arange(int(totals.max()) + 1, dtype=torch.float64, device=queues.device)
        features = torch.zeros(self.weights.numel() + len(self.total_powers), len(totals), device=queues.device)
        by_group = features[: self.weights.numel()].view(*self.weights.shape, -1)
        for function, table in enumerate(self.basis(lengths).T.float().contiguous()):
            by_group[:, function].index_add_(0, self.groups, table.index_select(0, queues.flatten()).view(queues.shape))
        for row, power in zip(features[self.weights.numel() :], self.total_powers, strict=True):
            torch.index_select((lengths**power).float(), 0, totals, out=row)
        return features


class LinearPolicy(IndexPolicy):
    """Softmax over the marginal values, for a frozen copy of per-server `weights` `[servers, functions]`.

    Weights `[copies, servers, functions]` stand for one policy per copy in a simulator's batch.
    """

    def __init__(self, basis: Basis, weights: Tensor, temperature: float = 0.0) -> None:
        super().__init__(self.marginal_values, weights.shape[-2], temperature)
        self.basis, self.weights = basis, weights.detach().clone()
        self.always_stable = bool((self.weights >= 0).all() and (self.weights[..., -1] > 0).all()) and stabilises(basis)

    @classmethod
    def of(cls, value: LinearValue, temperature: float = 0.0) -> "LinearPolicy":
        return cls(value.basis, value.weights[value.groups], temperature)

    def marginal_values(self, lengths: Tensor) -> Tensor:
        """What one more job adds to the value at each server, `[servers, n]` for lengths `[servers, n]`."""
        longest = int(lengths.max()) if lengths.numel() else 0
        if longest < lengths.numel():  # powers are dear, and many states share few lengths
            table = increments(self.basis, torch.arange(longest + 1, dtype=lengths.dtype, device=lengths.device))
            steps = table[lengths.long()]
        else:
            steps = increments(self.basis, lengths)
        return (steps * self.weights.to(lengths.device)[..., None, :]).sum(-1)
