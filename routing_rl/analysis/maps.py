"""What is drawn of a policy: slices through its decisions, and each server's index."""

from collections.abc import Sequence
from typing import Any

import torch

from routing_rl.policies.index import IndexPolicy
from routing_rl.policies.policy import Policy
from routing_rl.queueing.system import System

WIDTH, HEIGHT, REST_LENGTHS = 16, 10, (0, 2)
MAX_LINES, MAX_POINTS = 12, 96


def routing_map(system: System, policy: Policy) -> dict[str, Any] | None:
    """Where a job goes, against the queues of the fastest servers (x) and of the next fastest (y).

    `slices[i][y][x]` holds the percentages for those two classes and the rest, whose queues hold `rest_lengths[i]`.
    """
    if not policy.stationary or system.servers == 1 or max(system.each("slots")) > 1:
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


def index_curves(system: System, policy: Policy, found: Sequence[float]) -> dict[str, Any] | None:
    """Each server's index against its count, somewhat past the counts `found`; servers with one curve share a line."""
    if not isinstance(policy, IndexPolicy) or system.servers == 1:
        return None
    longest = max(2 * max(found, default=0), min(max(system.each("slots")), 4 * max(found, default=0)) + 4, 8)
    counts = torch.linspace(0, round(longest), min(round(longest), MAX_POINTS) + 1).round().double()
    with torch.no_grad():
        table = policy.typical_index(counts.expand(system.servers, -1))
    lines: dict[tuple[float, ...], list[int]] = {}
    for server, row in enumerate(table.tolist()):
        lines.setdefault(tuple(float(f"{index:.4g}") for index in row), []).append(server)
    shown = sorted(lines.items(), key=lambda line: -system.capacities[line[1][0]])
    shown = [shown[n] for n in torch.linspace(0, len(shown) - 1, min(len(shown), MAX_LINES)).round().int().tolist()]
    return {
        "counts": counts.int().tolist(),
        "lines": [{"label": _label(system, servers), "indices": list(row)} for row, servers in shown],
        "of": len(lines),
        "temperature": policy.temperature,
        "reads_more": not policy.stationary,
    }


def _label(system: System, servers: list[int]) -> str:
    first, slots = servers[0], system.each("slots")[servers[0]]
    who = f"server {first}" if len(servers) == 1 else f"{len(servers)} servers"
    return f"{who}: rate {system.service_rates[first]:.3g}" + f", {slots} slots" * (slots > 1)
