"""The pool of a stored run. A log grows and rotates, so a run keeps what was fitted to it."""

from dataclasses import asdict, dataclass, field
from typing import Any

from routing_rl.experiment.assembly import Experiment
from routing_rl.experiment.packed_policy import unpacking
from routing_rl.experiment.settings import POOL_KEYS
from routing_rl.queueing.system import System
from routing_rl.queueing.trace import Trace
from routing_rl.runs import files
from routing_rl.runs.folder import RunFolder

KEPT_JOBS = 300_000  # of each part: the latest


@dataclass
class StoredPool:
    training: System
    scored: System
    names: list[str]
    addresses: list[str | None]
    name: str | None = None  # of the balancer's backend
    cautions: list[str] = field(default_factory=list)


def store_fit(folder: RunFolder, experiment: Experiment) -> None:
    system = experiment.whole_system
    assert experiment.fit is not None and system.trace is not None
    log = experiment.fit.pool.log
    content: dict[str, Any] = {"names": list(log.names), "addresses": list(log.addresses), "name": log.pool}
    content["servers"] = {key: getattr(system, key) for key in POOL_KEYS if key != "changes"} | {
        "view": asdict(system.view)
    }
    for key, part in zip(
        ("training", "scored"), system.trace.split(experiment.config.system["train_share"]), strict=True
    ):
        assert part.work is not None
        content[key] = {"times": part.times[-KEPT_JOBS:].clone(), "work": part.work[-KEPT_JOBS:].clone()}
    files.write(folder.fitted_pool, content | {"cautions": experiment.fit.cautions})


def stored_pool(folder: RunFolder, settings: dict[str, Any]) -> StoredPool:
    """`settings` are the run's. Without a log, servers are named by their numbers."""
    if not folder.fitted_pool.exists():
        experiment = Experiment.from_settings(settings)
        names = [f"server{number}" for number in range(experiment.system.servers)]
        return StoredPool(experiment.training_system, experiment.system, names, [None] * len(names))
    content = files.read(folder.fitted_pool, "names", "addresses", "name", "servers", "training", "scored", "cautions")
    with unpacking():
        parts = [System.from_trace(Trace(**content[key]), **content["servers"]) for key in ("training", "scored")]
    return StoredPool(parts[0], parts[1], content["names"], content["addresses"], content["name"], content["cautions"])
