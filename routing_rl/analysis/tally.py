"""Adds up what a simulator's rollouts show, replica by replica."""

from typing import Any

import numpy as np
import torch

from routing_rl.analysis.intervals import merged, ratio_interval
from routing_rl.analysis.quantiles import LEVELS, Quantile, ResponseHistogram
from routing_rl.analysis.score import SECTIONS, Score
from routing_rl.queueing.costs import tail_quantile
from routing_rl.queueing.simulator import Rollout, Simulator


class Shares:
    """What each server was sent, and what arrivals found there."""

    def __init__(self, servers: int) -> None:
        self.routed, self.lengths = np.zeros(servers), np.zeros(servers)

    def add(self, rollout: Rollout) -> None:
        actions = (
            rollout.experience.actions if rollout.routed is None else rollout.experience.actions[rollout.routed > 0]
        )
        self.routed += np.bincount(actions.cpu().numpy().ravel("K"), minlength=len(self.routed))
        self.add_found(rollout)

    def add_found(self, rollout: Rollout) -> None:
        self.lengths += rollout.found().sum(1).cpu().numpy()

    def fields(self) -> dict[str, Any]:
        shares, lengths = (tuple((sums / self.routed.sum()).tolist()) for sums in (self.routed, self.lengths))
        return {"traffic_share": shares, "mean_queue_lengths": lengths}


def quantile_fields(quantiles: dict[float, Quantile], tail: float | None) -> dict[str, Any]:
    """The entries of a `Score` for each of `LEVELS`; with `tail`, that quantile is the cost."""
    fields: dict[str, Any] = {"p99_samples": tuple(quantiles[0.99].samples.tolist())}
    for level in LEVELS:
        name = f"p{level * 100:.0f}_response_time"
        fields |= {name: quantiles[level].value, f"{name}_ci95": quantiles[level].ends}
    if tail is not None:
        cost = quantiles[tail]
        fields |= {"average_cost": cost.value, "ci95": cost.ends, "cost_samples": tuple(cost.samples.tolist())}
    return fields


class Tally:
    def __init__(self, simulator: Simulator) -> None:
        self.sums = torch.zeros(5, simulator.batch, dtype=torch.float64, device=simulator.device)
        self.shares, self.tail = Shares(simulator.system.servers), tail_quantile(simulator.cost)
        self.histogram = None
        if simulator.tracks_jobs:
            self.histogram = ResponseHistogram(min(SECTIONS, simulator.batch), 1 / max(simulator.system.service_rates))

    def add(self, rollout: Rollout) -> None:
        experience, routed = rollout.experience, rollout.routed
        self.shares.add(rollout)
        for sums, term in zip(self.sums, (experience.costs, experience.elapsed, rollout.job_time()), strict=False):
            sums += term.sum(0)
        if rollout.response is not None:
            self.sums[3] += (rollout.response() if routed is None else rollout.response() * routed).sum(0)
            self.sums[4] += len(experience.actions) if routed is None else routed.sum(0)
        elif experience.departures is not None and self.histogram is not None:
            responses, real = experience.departures.response, experience.departures.real
            self.sums[3] += responses.where(real, 0).sum(1)
            self.sums[4] += experience.departures.count
            self.histogram.add(responses, real)

    def score(self, knows_sizes: bool, settled: bool) -> Score:
        cost, time, job_time, response, jobs = self.sums.cpu().numpy()
        jobs = jobs if jobs.any() else jobs + 1  # a run too short for any job to end
        average_cost, ci95, samples = ratio_interval(cost, time)
        mean_response, (low, high), response_samples = ratio_interval(response, jobs)
        fields: dict[str, Any] = {
            "average_cost": average_cost,
            "ci95": (max(ci95[0], 0.0), ci95[1]) if cost.min() >= 0 else ci95,
            "cost_samples": tuple(samples.tolist()),
        }
        if self.histogram is not None and self.histogram.counts.any():
            quantiles = {level: self.histogram.quantile(level) for level in {*LEVELS, self.tail or 0.99}}
            fields |= quantile_fields(quantiles, self.tail) | {"jobs": round(jobs.sum())}
        return Score(
            mean_jobs=float(job_time.sum() / time.sum()),
            mean_response_time=mean_response,
            mean_response_time_ci95=(max(low, 0.0), high),
            response_samples=tuple(merged(response_samples, 2 * SECTIONS).tolist()),
            settled=settled,
            knows_sizes=knows_sizes,
            **fields,
            **self.shares.fields(),
        )
