"""Scoring a policy by simulation. One seed gives every policy the same traffic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from routing_rl.analysis.intervals import interval, ratio_interval
from routing_rl.analysis.quantiles import LEVELS, ResponseHistogram
from routing_rl.analysis.score import Score
from routing_rl.analysis.truncation import MAX_STATES
from routing_rl.analysis.warmup import Status, warm_up, warmup_steps
from routing_rl.errors import require_between
from routing_rl.policies.policy import Policy
from routing_rl.queueing.costs import Cost
from routing_rl.queueing.engines import simulate
from routing_rl.queueing.jobs import TraceSimulator
from routing_rl.queueing.simulator import Rollout, Simulator
from routing_rl.queueing.system import System
from routing_rl.randomness import draw_seed, stream

SECTIONS = 20  # groups of replicas, or stretches of a trace, behind the interval of a quantile
MAX_QUEUES = 2**22  # replicas x servers


@dataclass(frozen=True)
class Evaluation:
    """How policies are scored. Lengths are in arrivals per replica; None suits them to the system."""

    replicas: int | None = None
    steps: int | None = None
    warmup: int | None = None  # the least; it is extended while the queues still grow
    track_jobs: bool = False  # follow each job on a Markov system too, for response time quantiles
    exact: bool = True  # ask the exact solver where it applies
    max_states: int = MAX_STATES

    def __post_init__(self) -> None:
        for name, least in (("replicas", 2), ("steps", 1), ("warmup", 2), ("max_states", 1)):
            if (value := getattr(self, name)) is not None:
                require_between(value, least, 10**9, f"evaluation.{name}")

    def sizes(self, system: System) -> tuple[int, int, int]:
        """Replicas, warm-up and steps for `system`."""
        warmup = self.warmup or warmup_steps(system)
        steps = self.steps or max(2 * warmup, 1000)
        budget = 2e6  # arrivals, at three servers
        replicas = self.replicas or round(min(max(budget / steps / (0.95 + system.servers / 60), 32), 2048))
        require_between(replicas, 2, MAX_QUEUES // system.servers, "evaluation.replicas")
        return replicas, warmup, steps


def simulated_score(
    system: System,
    cost: Cost,
    policy: Policy,
    settings: Evaluation,
    seed: int,
    device: torch.device | str = "cpu",
    known_stable: bool = False,
) -> Score:
    """Independent replicas after a warm-up; a trace is replayed once, from empty servers."""
    generator = stream(seed, "evaluation", device)
    if system.trace is not None:
        return _replay(TraceSimulator(system, cost, 1, generator), policy, len(system.trace))
    replicas, warmup, steps = settings.sizes(system)
    simulator = simulate(system, cost, replicas, generator, track_jobs=settings.track_jobs or policy.knows_sizes)
    return measure(simulator, policy, warmup, steps, draw_seed(generator), known_stable)


def measure(
    simulator: Simulator, policy: Policy, warmup: int, steps: int, seed: int, known_stable: bool = False
) -> Score:
    """Score a policy on any simulator."""
    status = warm_up(simulator, policy, warmup)
    if status is Status.UNSTABLE and not (known_stable or policy.always_stable):
        return Score(knows_sizes=policy.knows_sizes)
    simulator.reseed(seed)  # common traffic from here on, however long this policy's warm-up was
    tally = _Tally(simulator)
    histogram = ResponseHistogram(min(SECTIONS, simulator.batch), 1 / max(simulator.system.job_rates))
    sums = torch.zeros(5, simulator.batch, dtype=torch.float64, device=simulator.device)
    for block in simulator.blocks(steps):
        terms = tally.terms(simulator.run(policy, block))
        sums += torch.stack([term.sum(0).double() for term in terms])
        if simulator.tracks_jobs:
            histogram.add(terms[3])
    quantiles = histogram.quantiles() if simulator.tracks_jobs else None
    return tally.score(sums.cpu().numpy(), quantiles, policy, status is Status.SETTLED)


def _replay(simulator: TraceSimulator, policy: Policy, jobs: int) -> Score:
    """Every job counts. Intervals treat consecutive sections of the trace as independent."""
    simulator.rewind()
    tally = _Tally(simulator)
    blocks = [torch.cat(tally.terms(simulator.run(policy, block)), 1).double() for block in simulator.blocks(jobs)]
    terms = torch.cat(blocks).cpu().numpy()
    terms[-1, [0, 2]] += torch.cat(simulator.drain()).cpu().numpy()  # or a backlog left at the end would be free
    sections = np.array_split(terms, min(SECTIONS, jobs))
    quantiles = np.quantile(terms[:, 3], LEVELS), np.array([np.quantile(part[:, 3], LEVELS) for part in sections])
    return tally.score(np.array([part.sum(0) for part in sections]).T, quantiles, policy, settled=True)


class _Tally:
    def __init__(self, simulator: Simulator) -> None:
        self.routed = torch.zeros(simulator.system.servers, dtype=torch.float64, device=simulator.device)
        self.lengths = self.routed.clone()

    def terms(self, rollout: Rollout) -> list[torch.Tensor]:
        """Cost, time, job time, response time and arrivals of each step; also counts what each server saw."""
        experience, response, routed = rollout.experience, rollout.response(), rollout.routed
        actions, queues = experience.actions, experience.queues[:, :-1].float()
        if routed is not None:
            actions, queues, response = actions[routed.bool()], queues * routed, response * routed
        self.routed += torch.bincount(actions.flatten(), minlength=len(self.routed))
        self.lengths += queues.sum((1, 2))
        arrivals = response.new_ones(()).expand_as(response) if routed is None else routed
        return [experience.costs, experience.elapsed, rollout.job_time(), response, arrivals]

    def score(
        self, sums: np.ndarray, quantiles: tuple[np.ndarray, np.ndarray] | None, policy: Policy, settled: bool
    ) -> Score:
        cost, time, job_time, response, arrivals = sums
        average_cost, ci95, samples = ratio_interval(cost, time)
        mean_response, response_ci95, _ = ratio_interval(response, arrivals)
        tail: dict[str, Any] = {}
        if quantiles is not None:
            tail["jobs"] = round(arrivals.sum())
            for level, pooled, by_section in zip(LEVELS, quantiles[0], quantiles[1].T, strict=True):
                low, high = interval(by_section, float(pooled))
                name = f"p{level * 100:.0f}_response_time"
                tail |= {name: float(pooled), f"{name}_ci95": (max(low, 0.0), high)}
        return Score(
            average_cost=average_cost,
            ci95=ci95,
            mean_jobs=float(job_time.sum() / time.sum()),
            mean_response_time=mean_response,
            mean_response_time_ci95=response_ci95,
            traffic_share=tuple((self.routed / self.routed.sum()).tolist()),
            mean_queue_lengths=tuple((self.lengths / self.routed.sum()).tolist()),
            settled=settled,
            knows_sizes=policy.knows_sizes,
            cost_samples=tuple(samples.tolist()),
            **tail,
        )
