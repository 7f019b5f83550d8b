"""What a routing policy is."""

import torch
from torch import Tensor

from routing_rl.errors import require
from routing_rl.queueing.simulator import Decision


class Policy:
    """Sends each job to a server. Override `probabilities`; a rule with memory overrides `route` instead."""

    stationary = True  # depends on the queue lengths alone, so that the exact solver can score it
    knows_sizes = False  # reads `Decision.backlog`
    always_stable = False  # proven stable at any load below 1, so that no numerical probe is needed

    def probabilities(self, queue_lengths: Tensor) -> Tensor:
        """Routing probabilities `[batch, servers]` for integer queue lengths `[batch, servers]`."""
        raise NotImplementedError(f"{type(self).__name__} needs more than the queue lengths to decide.")

    def route(self, decision: Decision) -> Tensor:
        """The chosen servers, int64 `[batch]`."""
        return sample(self.probabilities(decision.queues.T.long()).T, decision.random())


def sample(probabilities: Tensor, uniform: Tensor) -> Tensor:
    """Draw servers `[batch]` from (unnormalised) probabilities `[servers, batch]` by inversion."""
    ends = probabilities.cumsum(0)
    return ends[:-1].le_(uniform * ends[-1]).sum(0).long()


def softmin(values: Tensor, temperature: float) -> Tensor:
    """The paper's softmax policy on `[batch, servers]`; at temperature 0, the first of the least values."""
    if temperature > 0:
        return ((values.amin(1, keepdim=True) - values) / temperature).softmax(1).float()
    return torch.zeros_like(values, dtype=torch.float32).scatter_(1, values.min(1, keepdim=True).indices, 1.0)


def check_states(queue_lengths: Tensor, servers: int) -> Tensor:
    """Refuse anything but queue lengths `[batch, servers]`, and return them as a tensor."""
    states = torch.as_tensor(queue_lengths)
    require(
        states.ndim == 2 and states.shape[1] == servers,
        f"queue_lengths has shape {list(states.shape)}: this policy needs [batch, {servers}].",
    )
    require((states >= 0).all(), "queue_lengths has a negative entry: pass the number of jobs at each server.")
    return states


def check_policy(policy: Policy, servers: int, name: str) -> None:
    """Try a policy on a few states, so that a wrong one is refused before it is scored."""
    require(isinstance(policy, Policy), f"{name} is a {type(policy).__name__}: derive it from routing_rl.Policy.")
    if not policy.stationary:
        return
    states = torch.arange(5 * servers).view(5, servers) % 4
    with torch.no_grad():
        probabilities = policy.probabilities(states)
    require(
        isinstance(probabilities, Tensor)
        and probabilities.shape == states.shape
        and (probabilities >= 0).all()
        and ((probabilities.sum(1) - 1).abs() < 1e-3).all(),
        f"{name}.probabilities must return a tensor [batch, {servers}] whose rows are >= 0 and sum to 1.",
    )
