"""The settings of a run, as the config files give them and the run's folder records them."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import torch

from routing_rl.errors import InputError, require, require_between, require_choice
from routing_rl.experiment.agents import RULES
from routing_rl.experiment.instantiation import checked
from routing_rl.queueing.arrivals import Arrivals
from routing_rl.queueing.system import System
from routing_rl.queueing.trace import Trace
from routing_rl.queueing.work import Work
from routing_rl.runs.results import OPTIMAL
from routing_rl.traces import TraceFormat, read_trace

EXAMPLE_TRACE = Path(__file__).parent.parent / "example_trace.csv"


def load_trace(path: str | Path, reading: TraceFormat) -> tuple[Trace, list[str]]:
    """The trace in a file, or the packaged one for "example", and what was understood of it."""
    source = "example" if path == "example" else str(Path(path).expanduser().absolute())
    data = read_trace(EXAMPLE_TRACE if path == "example" else source, reading)
    work = None if data.work is None else torch.from_numpy(data.work)
    return Trace(torch.from_numpy(data.times), work, source, asdict(reading)), list(data.notes)


@dataclass
class SystemSettings:
    name: str = "custom"
    arrival_rate: float = 0.0
    service_rates: Sequence[float] = ()
    groups: Sequence[Hashable] | None = None
    arrivals: Arrivals = field(default_factory=Arrivals)
    work: Work = field(default_factory=Work)
    time_step: float | None = None

    def build(self) -> tuple[System, list[str]]:
        """The system, and what was understood on the way."""
        return System(self.arrival_rate, self.service_rates, self.groups, self.arrivals, self.work, self.time_step), []


@dataclass
class TraceSettings(TraceFormat):
    name: str = "trace"
    path: str | None = None
    service_rates: Sequence[float] = ()
    groups: Sequence[Hashable] | None = None
    work: Work = field(default_factory=Work)
    load: float | None = None
    train_share: float = 0.7

    def build(self) -> tuple[System, list[str]]:
        require(self.path, "system=trace needs system.path=FILE; system.path=example is a small synthetic trace.")
        reading = TraceFormat(**{entry.name: getattr(self, entry.name) for entry in fields(TraceFormat)})
        trace, notes = load_trace(str(self.path), reading)
        self.path = trace.source
        system = System.from_trace(trace, self.service_rates, self.load, groups=self.groups, work=self.work)
        if trace.work is None:
            notes.append(f"no system.work_column, so work is drawn: {self.work.kind}, with mean 1")
        if self.load is not None:
            notes.append(f"the span of {trace.span:,.6g} s was rescaled to load {self.load:g}")
        return system, notes


def system_settings(settings: Any) -> SystemSettings | TraceSettings:
    if isinstance(settings, dict) and "path" in settings:
        return checked(TraceSettings, settings, "system")
    return checked(SystemSettings, settings, "system")


def settings_of(system: System, train_share: float = 0.7) -> dict[str, Any]:
    """The settings of a system that was made in Python."""
    if system.trace is not None:
        shared = {name: getattr(system, name) for name in ("service_rates", "groups", "work")}
        origin = {"path": system.trace.source, "load": system.trace.rescaled_load, **system.trace.reading}
        return asdict(TraceSettings(**shared, **origin, train_share=train_share))
    names = [entry.name for entry in fields(SystemSettings) if entry.name != "name"]
    return asdict(SystemSettings(**{name: getattr(system, name) for name in names}))


@dataclass(frozen=True)
class Logging:
    """None of these changes what a run learns."""

    evaluate_every: int | None = (
        None  # rounds between curve points; None: each round if cheap, else ever fewer; 0: none
    )
    checkpoint_seconds: float = 10.0
    tensorboard: bool = True
    diagnostics: bool | None = None  # check the paper's theory during and after training; None: for its own agents

    def __post_init__(self) -> None:
        require_between(self.evaluate_every or 0, 0, 10**9, "log.evaluate_every")
        require_between(self.checkpoint_seconds, 0, 10**9, "log.checkpoint_seconds")


def check_device(device: str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add(1).cpu()
        torch.Generator(device)
    except Exception as error:
        reason = re.split(r"\n|\. ", str(error))[0]
        raise InputError(f"device is {device!r}, which is not available ({reason}): use device=cpu.") from error


def check_baselines(names: Sequence[str]) -> None:
    for name in names:
        require_choice(name, [*RULES, OPTIMAL], "an entry of baselines")
