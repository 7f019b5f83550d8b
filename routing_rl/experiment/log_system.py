"""`system=log`: a system that is fitted to an access log, and what a run keeps and tells of the fit."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from routing_rl.errors import require
from routing_rl.queueing.system import System
from routing_rl.queueing.trace import Trace
from routing_rl.queueing.view import View
from routing_rl.reporting.voice import Voice
from routing_rl.traces import LogFormat, read_log

if TYPE_CHECKING:
    from routing_rl.fitting.pool import FittedPool


@dataclass
class Fit:
    """`report` is the entry `fit` of `metrics.json`."""

    pool: "FittedPool"
    report: dict[str, Any]
    cautions: list[str]


@dataclass
class LogSettings(LogFormat):
    name: str = "log"
    path: Any = None
    service_rates: Any = None
    slots: Any = None
    cores: Any = None
    slowdown: Any = None
    groups: list[Any] | None = None
    changes: Any = None
    view: View = field(default_factory=View)
    load: float | None = None
    train_share: float = 0.7

    def fit(self, voice: Voice) -> tuple[System, Fit]:
        from routing_rl.fitting.check import check_fit, objections
        from routing_rl.fitting.pool import doubts, faults, fit_pool, is_lower_bound

        require(self.path, "system=log needs system.path=FILE: a balancer's access log, or a pattern for several.")
        paths = [str(Path(str(path)).expanduser().absolute()) for path in _listed(self.path)]
        self.path = paths if isinstance(self.path, list) else paths[0]
        log = read_log(paths, LogFormat(**{entry.name: getattr(self, entry.name) for entry in fields(LogFormat)}))
        Trace(torch.from_numpy(log.times)).split(self.train_share)  # refuses a log that is too short
        pool = fit_pool(log, self.train_share, vars(self), voice.track)
        trace = Trace(torch.from_numpy(pool.times), torch.from_numpy(pool.work), paths[0], warnings=log.warnings)
        system = System.from_trace(
            trace, load=self.load, groups=self.groups, changes=self.changes, view=self.view, **pool.servers()
        )
        comparisons, unit = check_fit(pool), float(pool.work[: pool.fitted].mean())
        poor = objections(comparisons) + faults(pool)
        backends = [
            {"name": each.name, "requests": each.requests, "rate": each.rate, **asdict(each.service)}
            | {"capacity": each.capacity() / unit, "capacity_is_lower_bound": is_lower_bound(each)}
            for each in pool.backends
        ]
        report = {"backends": backends, "held_out": len(log.times) - pool.fitted, "left_out": log.left_out}
        report |= {"check": [asdict(comparison) for comparison in comparisons], "passes": not poor}
        return system, Fit(pool, report, poor + doubts(pool))


def _listed(path: Any) -> list[Any]:
    return path if isinstance(path, list) else [path]
