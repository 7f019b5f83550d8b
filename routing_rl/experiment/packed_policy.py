"""A policy as a checkpoint keeps it: the agent's settings, the servers that it was made for, and its tensors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from routing_rl.errors import InputError
from routing_rl.experiment.agents import Optimal, Rule
from routing_rl.experiment.fingerprints import agent_fingerprint, require_same
from routing_rl.experiment.instantiation import build_agent, require_trusted
from routing_rl.learning.learner import Learner
from routing_rl.policies.policy import Policy
from routing_rl.policies.rules import ShortestExpectedDelay
from routing_rl.policies.table import TablePolicy
from routing_rl.queueing.structure import Structure
from routing_rl.queueing.system import System
from routing_rl.runs.folder import RunFolder


def pack_policy(
    record: dict[str, Any], system: System, tensors: dict[str, Tensor], made_for: Structure | None = None
) -> dict[str, Any]:
    """`record` is the run's settings, and `made_for` what a learner was told."""
    # In jobs per unit time and below full load, so that the policy can be rebuilt without its trace.
    servers = {
        "arrival_rate": min(float(system.arrival_rate), sum(system.job_rates) * (1 - 1e-9)),
        "service_rates": [rate / system.mean_work for rate in system.service_rates],
        "groups": list(system.group_numbers if made_for is None else made_for.groups),
        "view": asdict(system.view),
        **{name: list(system.each(name)) for name in ("slots", "cores", "slowdown")},
    }
    return {
        "agent": record["agent"],
        "system": servers,
        "tensors": tensors,
        "textbook": made_for is None or made_for.textbook,
        "fingerprints": record["fingerprints"],
    }


@contextmanager
def unpacking() -> Iterator[None]:
    """Turns what goes wrong with a checkpoint's content into a message."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"The checkpoint is damaged or does not fit its agent ({error!r}): restore a copy.") from error


def stored_structure(packed: dict[str, Any]) -> Structure:
    """What the policy was made for. In version 1 that was the paper's model, whatever the traffic, and a network knew
    no groups."""
    structure = replace(System(**packed["system"]).structure, textbook=packed.get("textbook", True))
    if "textbook" not in packed and packed["agent"]["_target_"].endswith(".NNS"):
        return replace(structure, groups=tuple(range(structure.servers)))
    return structure


def unpack_value(learner: Learner, packed: dict[str, Any]) -> nn.Module:
    value = learner.make_value(packed["system"]["groups"], torch.Generator())
    value.load_state_dict(packed["tensors"])
    return value


def unpack_policy(packed: dict[str, Any], trust: bool = False) -> Policy:
    with unpacking():
        require_trusted(packed["agent"], trust)
        agent, system = build_agent(packed["agent"]), System(**packed["system"])
        if isinstance(agent, Rule):
            return agent.policy(system)
        require_same(packed.get("fingerprints"), {"agent": agent_fingerprint(agent, system)}, "agent")
        if isinstance(agent, Optimal):
            return TablePolicy(packed["tensors"]["actions"], ShortestExpectedDelay(system))
        learner = agent.suited_to(stored_structure(packed))
        return learner.make_policy(unpack_value(learner, packed))


def load_policy(run: str | Path, trust: bool = False) -> Policy:
    """The policy that the run's `metrics.json` scored. A run that uses your own classes needs `trust`."""
    return unpack_policy(RunFolder(run).read_checkpoint()["policy"], trust)
