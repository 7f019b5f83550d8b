"""The online learner as an object for a gateway or a worker pool: `route` each job, then report it `done`."""

import math
import random
import threading
import time
from collections.abc import Hashable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from routing_rl.errors import InputError, require, require_whole
from routing_rl.online.health import EJECT_AFTER, OVERDUE, PENALTY, Health
from routing_rl.online.learner import DROPPED, ENDED, SENT, OnlineLearner, batch_size
from routing_rl.runs import files
from routing_rl.runs.folder import RunFolder
from routing_rl.values import plain

MAX_SERVERS = 1_000
MAX_OPEN = 200_000  # tickets; past that the oldest count as lost
MAX_CELLS = 2**15  # jobs x servers in one update, which bounds how long a call can take
HEAD_START = 200  # jobs per server for which a trained run's policy stands
EJECTED = 1e15  # an index above any other, to which a count can still be added


class Ticket:
    """`server` is where the job is to go: its number, or its name."""

    __slots__ = ("_health", "_sent", "server")
    server: Any
    _health: Health | None
    _sent: float

    def __repr__(self) -> str:
        return f"Ticket(server={self.server!r})"


class Dispatcher:
    """Routes over `servers`, a number or a list of names, and learns their speeds and slots as it goes.

    Any thread may call any method. None waits for anything but a short lock, so coroutines can call them too.
    """

    def __init__(self, servers: int | Iterable[Hashable], seed: int = 0) -> None:
        servers = plain(servers)
        require(not isinstance(servers, str), f"servers is {servers!r}: give a number, or a list of names.")
        names = list(
            servers if isinstance(servers, Iterable) else range(require_whole(servers, 1, MAX_SERVERS, "servers"))
        )
        require(
            1 <= len(set(names)) == len(names) <= MAX_SERVERS, f"servers needs 1 to {MAX_SERVERS:,} distinct names."
        )
        self._lock, self._listed = threading.Lock(), list(names)
        random.Random(plain(seed)).shuffle(names)  # ties go to the first, and two dispatchers should not agree on it
        self._names, self._health, self._learner = names, [Health() for _ in names], OnlineLearner(len(names))
        self._open: dict[Ticket, int] = {}  # in the order of sending, each with its server's place in `_names`
        self._events: list[float] = []  # time, place and kind of each, since the last update
        self._counts, self._now = [0] * len(names), -math.inf
        self._head_start: tuple[int, np.ndarray] | None = None  # until how many jobs, and the table
        self._take_table()

    @property
    def servers(self) -> list[Any]:
        return list(self._listed)

    def route(self, now: float | None = None) -> Ticket:
        """Choose a server for one job. `now` replaces the clock; give it to every call, or to none."""
        ticket = Ticket()
        with self._lock:
            now = self._tick(now)
            if self._left <= 0:
                self._update()
            self._left -= 1
            indices = self._indices
            place = self._probe() if self._probes else indices.index(min(indices))
            ticket.server, ticket._health, ticket._sent = self._names[place], self._health[place], now
            self._open[ticket] = place
            self._count(place, 1, SENT)
        return ticket

    def done(self, ticket: Ticket, now: float | None = None, failed: bool = False) -> None:
        """Report a job's end. A ticket that is already done, or is another dispatcher's, is ignored."""
        if type(ticket) is not Ticket or now is True or now is False:
            raise InputError("Call done(ticket) with what `route` returned, and report a failure as failed=True.")
        with self._lock:
            place = self._open.pop(ticket, None)
            if place is None:
                return self._done_late(ticket, now, failed)
            try:
                now = self._tick(now)
            finally:  # even after a bad `now`, the job has left
                health, ticket._health = self._health[place], None
                if failed:
                    health.fail()
                else:
                    health.succeed(self._now - ticket._sent)
                self._count(place, -1, DROPPED if failed else ENDED)

    def add(self, server: Hashable | None = None) -> Any:
        """Add a server under this name, or under the next number, and return that."""
        with self._lock:
            if server is None:
                server = max((name for name in self._names if type(name) is int), default=-1) + 1
            require(
                (server := plain(server)) not in self._names, f"There is a server {server!r} already: use another name."
            )
            require(len(self._names) < MAX_SERVERS, f"A dispatcher has at most {MAX_SERVERS:,} servers.")
            self._resize(list(range(len(self._names))), [server])
            self._listed.append(server)
        return server

    def remove(self, server: Hashable) -> None:
        """Send it no more jobs. The tickets of those that it has can still be reported, to no effect."""
        with self._lock:
            require(server in self._names, f"There is no server {server!r}: `servers` lists them.")
            require(len(self._names) > 1, f"{server!r} is the last server: add another first.")
            self._resize([place for place, name in enumerate(self._names) if name != server], [])
            self._listed.remove(server)

    def describe(self) -> dict[Any, dict[str, Any]]:
        """What it has learned of each server. The estimates are None until the server has served a job."""
        with self._lock:
            speeds, found = self._learner.speeds, {}
            for place, (name, health) in enumerate(zip(self._names, self._health, strict=True)):
                estimates = {"rate": float(speeds.rate[place]), "slots": int(speeds.slots[place])}
                estimates |= {"capacity": float(speeds.capacities[place]), "mean_response": health.response}
                found[name] = {key: value if speeds.ended[place].any() else None for key, value in estimates.items()}
                found[name] |= {"in_flight": self._counts[place], "served": health.served, "failed": health.failed}
                found[name] |= {"ejected": health.ejected, "index": self._rows[place][:16]}
            return {name: found[name] for name in self._listed}

    def save(self, path: str | Path) -> None:
        """Write what it has learned as JSON. Jobs in flight are not kept."""
        require(Path(path).suffix == ".json", f"{path} is to hold JSON: end its name in .json.")
        with self._lock:
            require(
                all(type(name) in (str, int) for name in self._names),
                "Only servers named by text or numbers can be saved.",
            )
            content = {"kind": "dispatcher", "servers": list(self._listed), "order": list(self._names)}
            state = {"health": [asdict(health) for health in self._health], "learner": self._learner.state()}
            head_start = self._head_start
        files.write(Path(path), content | state | {"head_start": head_start})

    @classmethod
    def load(cls, path: str | Path) -> "Dispatcher":
        require(
            Path(path).is_file() and Path(path).suffix == ".json",
            f"There is no JSON file at {path}: name one that `save` wrote.",
        )
        require(
            b'"rule":' not in Path(path).read_bytes()[:100],
            f"{path} is an exported policy, not a saved dispatcher: give its run's folder to Dispatcher.from_run.",
        )
        content = files.read(Path(path), "servers", "order", "health", "learner", "head_start")
        try:
            dispatcher = cls(content["servers"])
            require(sorted(map(repr, content["order"])) == sorted(map(repr, content["servers"])), "its names differ")
            kinds = {name: type(value) for name, value in asdict(Health()).items()}
            healths = [
                Health(**{name: kind(entry[name]) for name, kind in kinds.items()}) for entry in content["health"]
            ]
            dispatcher._names, dispatcher._health = content["order"], healths
            dispatcher._learner.restore(content["learner"])
            dispatcher._learner.pause()
            if content["head_start"] is not None:
                dispatcher._head_start = int(content["head_start"][0]), np.array(content["head_start"][1], float)
            dispatcher._take_table()
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}): restore it from a copy.") from error
        return dispatcher

    @classmethod
    def from_run(
        cls, run: str | Path, servers: Iterable[Hashable] | None = None, seed: int = 0, trust: bool = False
    ) -> "Dispatcher":
        """Route by a stored run's policy, until enough jobs have shown what the real servers do."""
        from routing_rl.experiment.packed_policy import load_policy
        from routing_rl.policies.index import index_table

        table = index_table(load_policy(run, trust), 256, "A dispatcher").numpy()
        if servers is None and (pool := RunFolder(run).fitted_pool).exists():
            servers = files.read(pool, "names")["names"]
        dispatcher = cls(len(table) if servers is None else servers, seed)
        require(
            len(dispatcher._names) == len(table), f"The run has {len(table)} servers: give as many names, in its order."
        )
        dispatcher._head_start = (
            HEAD_START * len(table),
            table[[dispatcher._listed.index(name) for name in dispatcher._names]],
        )
        dispatcher._take_table()
        return dispatcher

    def _tick(self, now: float | None) -> float:
        """Time never runs backwards, even if threads read their clocks out of order."""
        if now is None:
            now = time.monotonic()
        elif not math.isfinite(now):
            raise InputError(f"now is {now}: give a finite time.")
        if now > self._now:
            self._now = float(now)
        return self._now

    def _count(self, place: int, change: int = 0, kind: int = 0) -> None:
        """Note an event, if there is one, and bring the server's index up to date."""
        count, row = self._counts[place] + change, self._rows[place]
        if change:
            self._counts[place] = count
            self._events += (self._now, place, kind)
        if self._health[place].streak >= EJECT_AFTER:
            self._indices[place] = EJECTED + count
        elif count < len(row):
            self._indices[place] = row[count]
        else:
            self._indices[place] = row[-1] + (count - len(row) + 1) * self._slopes[place]

    def _probe(self) -> int:
        for number, place in enumerate(self._probes):
            if self._counts[place] == 0:
                return self._probes.pop(number)
        return self._indices.index(min(self._indices))

    def _done_late(self, ticket: Ticket, now: float | None, failed: bool) -> None:
        """A job that was given up has ended after all: its server is slow, not dead."""
        if ticket._health is None or failed:
            return
        for place, health in enumerate(self._health):
            if health is ticket._health:
                health.succeed(self._tick(now) - ticket._sent)
                ticket._health = None
                self._count(place)

    def _update(self) -> None:
        self._give_up_overdue()
        if self._events:
            times, places, kinds = np.fromiter(self._events, float, len(self._events)).reshape(-1, 3).T
            self._events = []
            self._learner.learn(times, places.astype(np.int64), kinds.astype(np.int64))
        for place, health in enumerate(self._health):
            if health.recovered:
                self._learner.forget(place)
                health.recovered = False
        self._take_table()

    def _give_up_overdue(self) -> None:
        """Only the oldest are looked at, so that this is quick however many are open."""
        typical, overdue = self._typical_response(), []
        for number, (ticket, place) in enumerate(self._open.items()):
            age, crowded = self._now - ticket._sent, len(self._open) - number > MAX_OPEN
            if number >= 1024 or not (crowded or age > OVERDUE * typical > 0):
                break
            if crowded or age > OVERDUE * self._health[place].response:
                overdue.append(ticket)
        for ticket in overdue:
            self._health[place := self._open.pop(ticket)].fail()
            self._count(place, -1, DROPPED)

    def _typical_response(self) -> float:
        return sum(h.response * h.served for h in self._health) / max(sum(h.served for h in self._health), 1)

    def _take_table(self) -> None:
        learner = self._learner
        table, slopes, probes = learner.table, learner.slopes, learner.probes
        if self._head_start is not None and learner.jobs < self._head_start[0]:
            table, probes = self._head_start[1], probes * 0
            slopes = table[:, -1] - table[:, -2]
        else:
            shares, self._head_start = np.array([health.failure_share for health in self._health]), None
            table = table + PENALTY * self._typical_response() * np.maximum(shares - shares.min() - 0.1, 0)[:, None]
        self._rows, self._slopes, self._indices = table.tolist(), slopes.tolist(), [0.0] * len(table)
        for place in range(len(table)):
            self._count(place)
        shunned = [health.ejected or health.failure_share > 0.1 for health in self._health]
        self._probes = np.repeat(np.arange(len(table)), np.maximum(probes, shunned)).tolist()
        self._left = min(batch_size(learner.jobs), MAX_CELLS // len(table))

    def _resize(self, kept: list[int], added: list[Any]) -> None:
        self._update()
        self._learner.resize(np.array(kept), len(added))
        places = {old: new for new, old in enumerate(kept)}
        self._open = {ticket: places[place] for ticket, place in self._open.items() if place in places}
        self._names = [self._names[place] for place in kept] + added
        self._health = [self._health[place] for place in kept] + [Health() for _ in added]
        self._counts, self._head_start = [self._counts[place] for place in kept] + [0] * len(added), None
        self._take_table()
