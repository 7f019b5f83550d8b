"""Picks the fastest simulator that can represent a system."""

import torch

from routing_rl.errors import require
from routing_rl.queueing.costs import Cost
from routing_rl.queueing.jobs import JobSimulator, TraceSimulator
from routing_rl.queueing.markov import MarkovSimulator
from routing_rl.queueing.simulator import Simulator
from routing_rl.queueing.system import System


def simulate(
    system: System, cost: Cost, replicas: int, generator: torch.Generator, copies: int = 1, track_jobs: bool = False
) -> Simulator:
    """A simulator whose steps are arrivals. `track_jobs` asks for response times job by job on a Markov system too."""
    if system.trace is not None:
        return TraceSimulator(system, cost, replicas, generator, copies)
    if system.memoryless and not track_jobs:
        return MarkovSimulator(system, cost, replicas, generator, copies)
    require(system.time_step is None, "Jobs cannot be tracked one by one under system.time_step: unset it.")
    return JobSimulator(system, cost, replicas, generator, copies)
