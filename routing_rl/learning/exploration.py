"""How much to explore, in terms that carry over to any load, cost and unit of time."""

import torch
from torch import Tensor

from routing_rl.queueing.simulator import Experience

SAMPLE = 2048  # states on which a temperature is tuned


def cost_scale(experience: Experience) -> float:
    """The mean cost per decision, above the lowest rate seen; 1 if the cost never varied."""
    costs, elapsed = experience.costs, experience.elapsed
    lowest = torch.where(elapsed > 0, costs / elapsed, torch.inf).min().nan_to_num(posinf=0.0)
    scale = float(costs.mean() - lowest * elapsed.mean())
    return scale if scale > 1e-6 * abs(float(costs.mean())) else 1.0


def regret_share(number: int, first: float, last: float, rounds: int) -> float:
    """Falls geometrically from `first` in round 0 to `last` in round `rounds`, and stays there."""
    return first * (last / first) ** min(number / rounds, 1)


def recent_states(experience: Experience) -> Tensor:
    """Some of the latest states, `[servers, batch]`."""
    return experience.queues.flatten(1)[:, -SAMPLE:]


def temperature_for(values: Tensor, regret: float) -> float:
    """The temperature at which a softmax over Q `[servers, batch]` loses `regret` per decision against the best.

    That loss over the cost per decision is the share by which exploring raises the average cost.
    """
    gaps = ((values - values.amin(0)) / regret).float().clamp_(max=1e6).contiguous()
    low, high = 0.0, 16.0  # in log2 of temperature / regret
    for _ in range(9):
        middle = (low + high) / 2
        if ((gaps / -(2**middle)).softmax(0) * gaps).sum(0).mean() > 1:
            high = middle
        else:
            low = middle
    return regret * 2**low


def softmax_regret(values: Tensor, temperature: float) -> float:
    """That loss, for Q `[batch, servers]`."""
    gaps = values - values.amin(1, keepdim=True)
    return float(((gaps / -temperature).softmax(1) * gaps).sum(1).mean())
