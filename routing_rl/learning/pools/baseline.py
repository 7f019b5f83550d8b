"""The value of a state, V = v . phi, by least-squares TD(lambda) on paired copies. No policy reads it.

Its terms count the jobs that were sent and have not ended, which the dispatchers know between them.
"""

from typing import Any

import torch
from torch import Tensor

from routing_rl.learning.pools.observed import unfinished
from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure
from routing_rl.queueing.view import WORK_LEFT

MEMORY = 0.9  # share of the sums that an update keeps
MAX_GROUPS = 64  # past this many, neighbouring groups share their terms


def decay_for(trace_decay: float, jobs: float) -> float:
    """Lambda per decision. A job stays for about as many arrivals as there are `jobs`, so traces lengthen with them."""
    return trace_decay ** (1 / min(max(jobs / 8, 1), 12))


class Baseline:
    _stored = ("counts", "levels", "matrix", "target", "scale", "jobs")

    def __init__(self, structure: Structure, replicas: int, copies: int) -> None:
        self.sizes, self.replicas, self.copies = structure.view.sizes, replicas, copies
        self.slots, groups = torch.tensor(structure.slots, dtype=torch.float64), torch.tensor(structure.groups)
        self.groups = groups * min(int(groups.max()) + 1, MAX_GROUPS) // (groups.max() + 1)
        terms = (int(self.groups.max()) + 1) * (6 if self.sizes else 3) + 2
        self.matrix, self.target = torch.zeros(terms, terms).double(), torch.zeros(terms).double()
        self.counts = torch.zeros(replicas * copies, structure.servers)
        self.levels = torch.zeros(2, replicas).double()  # each replica's running mean of the cost, and of the jobs
        self.scale = self.jobs = 1.0

    def observe(self, experience: Experience, work_unit: float) -> tuple[Tensor, Tensor, Tensor]:
        """phi `[replicas, steps + 1, terms]` and the costs `[replicas, steps]`, as the first copy's less the second's,
        and each trajectory's factor in them. Dear replicas count for less, so that every load has its say."""
        costs, tracked = experience.costs.T.cpu().double(), experience.departures is not None
        counts = (
            unfinished(experience, self.counts)
            if tracked
            else experience.queues.permute(2, 1, 0).cpu().float().contiguous()
        )
        self.counts = counts[:, -1].clone()
        now = torch.stack([costs.abs().mean(1), counts.mean(1).sum(1).double()]).view(2, self.copies, -1).mean(1)
        self.levels = self.levels.lerp(now, 0.1) if self.levels.any() else now.lerp(now.mean(1, keepdim=True), 0.5)
        levels = self.levels + 0.01 * self.levels.mean(1, keepdim=True) + 1e-300
        self.scale, self.jobs = levels.log().mean(1).exp().tolist()
        factors = torch.cat([(self.scale / levels[0]).sqrt() * sign for sign in (1, -1)[: self.copies]])

        from routing_rl.learning.pools import passes

        phi = torch.zeros(self.replicas, counts.shape[1], len(self.target), dtype=torch.float64)
        work = (
            experience.seen[:, :, WORK_LEFT].cpu().float().contiguous()
            if self.sizes and experience.seen is not None
            else counts
        )
        arrays = (part.numpy() for part in (counts, work, self.slots, self.groups, factors))
        passes.add_states(*arrays, self.sizes / work_unit, phi.numpy())
        if self.copies == 1:  # with no twin to cancel it, the average cost is taken off
            elapsed = experience.elapsed.T.cpu()
            costs = costs - elapsed * costs.sum(1, keepdim=True) / elapsed.sum(1, keepdim=True)
            phi -= phi.mean(1, keepdim=True)
        return phi, (costs * factors[:, None]).view(self.copies, self.replicas, -1).sum(0).float(), factors

    def changes(self, phi: Tensor, costs: Tensor, gamma: float, decay: float) -> Tensor:
        """Fit v to the costs, and return gamma V(x') - V(x), `[replicas, steps]`."""
        from routing_rl.learning.pools import passes

        slope, trace = phi[:, :-1] - gamma * phi[:, 1:], torch.empty_like(phi[:, 1:])
        passes.decay_forwards(phi.numpy(), decay, trace.numpy())
        self.matrix = MEMORY * self.matrix + trace.flatten(0, 1).T @ slope.flatten(0, 1)
        self.target = MEMORY * self.target + trace.flatten(0, 1).T @ costs.flatten().double()
        ridge = (self.matrix.diagonal().abs() * 1e-3 + 1e-9).diag()
        return (slope @ -torch.linalg.solve(self.matrix + ridge, self.target)).float()

    @staticmethod
    def discounted(terms: Tensor, decay: float) -> Tensor:
        """out[:, t] = terms[:, t] + decay * out[:, t + 1]."""
        from routing_rl.learning.pools import passes

        backwards = terms.flip(1)[..., None].contiguous()
        passes.decay_forwards(backwards.numpy(), decay, backwards.numpy())
        return backwards[..., 0].flip(1)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._stored}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self._stored})
