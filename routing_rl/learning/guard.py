"""Guarded updates: new weights replace the best so far only if a paired simulation finds them no worse."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from routing_rl.queueing.simulator import Decision, Router, Simulator

WORTHWHILE = 0.002  # a relative gain below this is no reason to train on
MAX_LOOKS = 3


@dataclass(frozen=True)
class Verdict:
    accept: bool
    clear_gain: bool
    lost: bool = False  # so much worse that training should go back to the best


class _SideBySide(Router):
    """One policy for each half of the batch."""

    def __init__(self, *policies: Router) -> None:
        self.policies, self.knows_sizes = policies, policies[0].knows_sizes
        self.memories: list[dict[str, Tensor]] = [{} for _ in policies]

    def route(self, decision: Decision) -> Tensor:
        return torch.cat([policy.route(self._half(decision, side)) for side, policy in enumerate(self.policies)])

    def _half(self, decision: Decision, side: int) -> Decision:
        def half(part: Any) -> Any:
            return None if part is None else part.chunk(2, -1)[side].contiguous()

        queues, random, number, *others, _ = decision
        return Decision(half(queues), lambda: half(random()), number, *map(half, others), memory=self.memories[side])  # type: ignore[misc]


def compare(simulator: Simulator, best: Router, candidate: Router, horizon: float) -> Verdict:
    """Run both from the same states on the same traffic, for longer while the difference is unclear."""
    simulator.align()
    both, steps = _SideBySide(best, candidate), round(min(max(8 * horizon, 128), 768))
    for block in simulator.blocks(steps // 2):  # until the candidate's queues are its own
        simulator.run(both, block)
    totals = torch.zeros(2, simulator.replicas, dtype=torch.float64, device=simulator.device)
    for _ in range(MAX_LOOKS):
        for block in simulator.blocks(steps):
            totals += simulator.run(both, block).experience.costs.sum(0).view(2, -1)
        gains, worthwhile = totals[0] - totals[1], WORTHWHILE * abs(float(totals[0].mean()))
        gain, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
        if abs(gain) > 2.5 * error or error <= worthwhile:
            break
    return Verdict(accept=gain >= 0, clear_gain=gain > max(2 * error, worthwhile))
