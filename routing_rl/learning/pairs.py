"""Paired experience: two copies of each replica meet the same traffic, and differ only where their softmax did.

The difference of their TD errors is free of the average cost and of nearly all the noise of the traffic. Fitting it
puts all of an approximator's effort into the contrasts between actions, which are all that a policy uses.
"""

import torch
from torch import Tensor

from routing_rl.queueing.simulator import Experience


def contrast(values: Tensor) -> Tensor:
    """First copy minus second, `[..., 2 * replicas]` to `[..., replicas]`."""
    first, second = values.chunk(2, -1)
    return first - second


def after_routing(experience: Experience) -> Tensor:
    """x + e_a at every decision, `[servers, steps, batch]`."""
    actions = experience.actions[None]
    return experience.queues[:, :-1].scatter_add(0, actions, torch.ones_like(actions, dtype=torch.int32))


def excess_costs(experience: Experience) -> Tensor:
    """Costs `[steps, batch]` above the average rate: the average-reward form, for experience that is not paired."""
    return experience.costs - experience.elapsed * (experience.costs.sum() / experience.elapsed.sum())


def discounted_sums(terms: Tensor, decay: float) -> Tensor:
    """out[t] = terms[t] + decay * out[t + 1] along the first dimension."""
    if decay == 0:
        return terms
    lags = torch.arange(len(terms), device=terms.device)
    return (decay ** (lags - lags[:, None]).clamp(min=0)).triu().to(terms.dtype) @ terms
