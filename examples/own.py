"""A rule, a cost, a basis and a value module of a user's own. The files in `examples/conf` name them."""

import torch
from torch import Tensor, nn

import routing_rl


class Overflow(routing_rl.Policy):
    """The fastest server until it holds `threshold` jobs, then the shortest queue."""

    def __init__(self, system: routing_rl.System, threshold: int) -> None:
        self.fastest, self.threshold = system.service_rates.index(max(system.service_rates)), threshold

    def probabilities(self, queue_lengths: Tensor) -> Tensor:
        servers = torch.where(queue_lengths[:, self.fastest] < self.threshold, self.fastest, queue_lengths.argmin(1))
        return nn.functional.one_hot(servers, queue_lengths.shape[1]).float()


def waiting_jobs(queue_lengths: Tensor, price: float) -> Tensor:
    """A cost: `price` for each job that is not in service. `[batch, servers]` to `[batch]`."""
    return price * (queue_lengths - 1).clamp(min=0).sum(1)


def entropy_basis(lengths: Tensor) -> Tensor:
    """`[...]` to `[..., functions]`. Each is non-decreasing, and the last grows faster than linearly."""
    return torch.stack([lengths, lengths * lengths.log1p()], -1)


class DeepValue(nn.Module):
    """Queue lengths `[batch, servers]` to one value per action `[batch, servers]`; lower is better."""

    def __init__(self, servers: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(servers, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )

    def forward(self, queue_lengths: Tensor) -> Tensor:
        after_routing = queue_lengths[:, None] + torch.eye(queue_lengths.shape[1], device=queue_lengths.device)
        return self.layers(after_routing / 2)[..., 0]
