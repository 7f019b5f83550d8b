"""What the dispatchers' experience, taken together, shows of the servers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from routing_rl.queueing.simulator import Experience
from routing_rl.queueing.structure import Structure
from routing_rl.queueing.view import SIZE


def unfinished(experience: Experience, before: Tensor) -> Tensor:
    """The jobs sent and not yet ended at each decision, `[batch, steps + 1, servers]`, from `before` on."""
    from routing_rl.learning.pools.passes import follow_counts

    departures, (steps, batch) = experience.departures, experience.actions.shape
    assert departures is not None
    counts = torch.empty(batch, steps + 1, before.shape[1], dtype=torch.float32)
    counts[:, 0] = before
    parts = (experience.actions, departures.server, departures.step, departures.count, counts)
    follow_counts(*(part.cpu().numpy() for part in parts))
    return counts


@dataclass(frozen=True)
class Speeds:
    """With m jobs in service at server n, each takes `alone[n] + (m - 1) * crowding[n]`."""

    alone: np.ndarray
    crowding: np.ndarray
    slots: np.ndarray
    work_unit: float  # the mean size, where sizes are seen

    def service(self, serving: np.ndarray) -> np.ndarray:
        """For jobs in service `[servers, n]`."""
        return self.alone[:, None] + (serving - 1) * self.crowding[:, None]

    @property
    def capacities(self) -> np.ndarray:
        return self.slots / self.service(self.slots[:, None])[:, 0]

    @classmethod
    def observed(cls, experience: Experience, structure: Structure) -> "Speeds":
        """From a run that began with empty servers. Jobs end at the rate m / service(m), which gives two linear
        equations for each group: one for the time spent with m jobs in service, and one for that weighted by m."""
        groups, slots = np.array(structure.groups), np.array(structure.slots, float)
        sums = sum(_moments(experience, replica, slots) for replica in range(experience.actions.shape[1]))
        ended, first, second, time, weighted = (np.bincount(groups, row)[groups] for row in np.asarray(sums))
        ended = np.maximum(ended, 0.5)
        spread = second - first**2 / ended
        crowding = np.maximum((weighted - first * time / ended) / np.maximum(spread, 1e-9), 0) * (spread > 0.1 * ended)
        mean, serving = np.maximum(time / ended, 1e-6 * time.sum() / ended.sum()), np.maximum(first / ended, 1)
        crowding = np.minimum(crowding, mean / serving)  # processor sharing at the worst
        sizes = float(experience.jobs[..., SIZE].mean()) if structure.view.sizes and experience.jobs is not None else 0
        return cls(mean - (serving - 1) * crowding, crowding, slots, sizes or 1.0)


def _moments(experience: Experience, replica: int, slots: np.ndarray) -> np.ndarray:
    """For each server, the sums of 1, m and m^2 over its departures, and the integrals of m and m^2 over time."""
    departures, gaps = experience.departures, experience.elapsed[:, replica].cpu().numpy()
    assert departures is not None
    ended = slice(int(departures.count[replica]))
    sent, every = experience.actions[:, replica].cpu().numpy(), np.arange(len(slots))
    servers = np.concatenate([sent, departures.server[replica, ended].cpu(), every])
    times = np.concatenate(
        [gaps.cumsum() - gaps, departures.time[replica, ended].cpu(), np.full(len(slots), gaps.sum())]
    )
    changes = np.concatenate([np.ones(len(sent)), -np.ones(ended.stop), 0 * every])
    order = np.lexsort((times, servers))
    servers, times, changes = servers[order], times[order], changes[order]
    before = changes.cumsum() - changes
    serving = np.clip(before - before[np.searchsorted(servers, servers)], 0, slots[servers])
    left, spans = changes < 0, np.diff(times, prepend=0) * (serving > 0)
    terms = (left, left * serving, left * serving**2, spans * serving, spans * serving**2)
    return np.array([np.bincount(servers, term, len(slots)) for term in terms])
