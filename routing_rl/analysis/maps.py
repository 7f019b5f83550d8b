"""Two-dimensional slices through a policy's decisions."""

from typing import Any

import torch

from routing_rl.policies.policy import Policy
from routing_rl.queueing.system import System

WIDTH, HEIGHT, REST_LENGTHS = 16, 10, (0, 2)


def routing_map(system: System, policy: Policy) -> dict[str, Any] | None:
    """Where a job goes, against the queues of the fastest servers (x) and of the next fastest (y).

    `slices[i][y][x]` holds the percentages for those two classes and the rest, whose queues hold `rest_lengths[i]`.
    """
    if not policy.stationary or system.servers == 1:
        return None
    speeds = sorted(set(system.service_rates), reverse=True)
    ranks = [speeds.index(rate) for rate in system.service_rates] if len(speeds) > 1 else range(system.servers)
    classes = torch.tensor(ranks).clamp(max=2)
    rest_lengths = REST_LENGTHS if classes.max() == 2 else REST_LENGTHS[:1]
    rest, y, x = torch.cartesian_prod(torch.tensor(rest_lengths), torch.arange(HEIGHT), torch.arange(WIDTH)).T
    with torch.no_grad():
        probabilities = policy.probabilities(torch.stack([x, y, rest], 1)[:, classes]).float()
    shares = torch.zeros(len(x), 3).index_add_(1, classes, probabilities)
    labels = [f"rate {speed:g}" for speed in speeds[:2]] if len(speeds) > 1 else ["server 0", "server 1"]
    slices = (100 * shares).round().int().view(-1, HEIGHT, WIDTH, 3).tolist()
    return {"labels": labels, "rest_lengths": list(rest_lengths), "slices": slices}
