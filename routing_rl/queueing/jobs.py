"""Job-by-job simulation, for any arrivals and work: one arrival per step."""

import math

import torch
from torch import Tensor

from routing_rl.queueing.costs import Cost, cost_rates
from routing_rl.queueing.simulator import Decision, Experience, Rollout, Router, Simulator
from routing_rl.queueing.system import System
from routing_rl.randomness import uniform


class JobSimulator(Simulator):
    """Under FIFO a job's departure time is known once it is routed, so it is booked against the first arrival that
    no longer sees it. A departure goes before an arrival at the same instant."""

    tracks_jobs = True
    _stored = (*Simulator._stored, "clock", "phase", "free_at", "due", "due_server")

    def __init__(self, system: System, cost: Cost, replicas: int, generator: torch.Generator, copies: int = 1) -> None:
        super().__init__(system, cost, replicas, generator, copies)
        self.clock = self.rates.new_zeros(replicas)  # the time of the next arrival
        self.phase = system.arrivals.start(self.traffic, replicas)
        self.free_at = self.rates.new_zeros(system.servers, self.batch)
        # The jobs in the system, [batch, most jobs]: when they leave (infinity pads a row), and from which server.
        self.due = self.rates.new_zeros(self.batch, 0)
        self.due_server = self.due.long()

    def align(self) -> None:
        super().align()
        self.free_at = self.free_at[:, : self.replicas].repeat(1, self.copies)
        self.due = self.due[: self.replicas].repeat(self.copies, 1)
        self.due_server = self.due_server[: self.replicas].repeat(self.copies, 1)

    def _next_jobs(self, steps: int) -> tuple[Tensor, Tensor]:
        """Arrival times `[steps + 1, replicas]`, from `clock` on, and work `[steps, replicas]`."""
        gaps, self.phase = self.system.arrivals.gaps(self.traffic, self.system.arrival_rate, self.phase, steps)
        times = torch.cat([self.clock[None], gaps]).cumsum(0)
        return times, self.system.work.sample(self.traffic, steps, self.replicas)

    @torch.no_grad()
    def run(self, policy: Router, steps: int) -> Rollout:
        times, work = self._next_jobs(steps)
        self.clock = times[-1].clone()
        times, work = times.repeat(1, self.copies), work.repeat(1, self.copies)
        schedule, servers = times.T.contiguous(), self.system.servers
        path, queues, free_at = self._new_path(steps), self.queues.clone(), self.free_at.clone()
        one_job = torch.ones_like(queues[:1])

        # Row k * servers + n counts the jobs that leave server n just before arrival k; k = steps + 1 is "later".
        leaving = queues.new_zeros((steps + 2) * servers, self.batch)
        rows = (torch.searchsorted(schedule, self.due) * servers + self.due_server).T
        leaving.scatter_add_(0, rows, one_job.expand_as(rows))
        left_before = leaving.view(steps + 2, servers, self.batch).unbind(0)
        actions, finishes = [], []
        for step, (now, size, slot) in enumerate(zip(times, work, path[:, 1:].unbind(1), strict=False)):
            backlog = (free_at - now).clamp_(min=0) if policy.knows_sizes else None
            action = policy.route(Decision(queues, self._random, self.steps + step, backlog))
            server = action[None]
            finish = free_at.gather(0, server).clamp_(min=now).addcdiv_(size, self.rates.index_select(0, action))
            free_at.scatter_(0, server, finish)
            gone_by = torch.searchsorted(schedule, finish.view(-1, 1)).view(1, -1).clamp_(min=step + 1)
            leaving.scatter_add_(0, server.add(gone_by, alpha=servers), one_job)
            slot.copy_(queues.scatter_add_(0, server, one_job).sub_(left_before[step + 1]))
            actions.append(action)
            finishes.append(finish)
        chosen, finished = torch.stack(actions), torch.cat(finishes)
        costs, job_time = self._integrate(schedule, chosen.T, finished.T)
        self.free_at = free_at
        self._finish(path, steps * self.batch)
        experience = Experience(path, chosen, costs.float(), times.diff(dim=0).float())
        return Rollout(experience, lambda: job_time, lambda: finished - times[:-1])

    def _integrate(self, schedule: Tensor, chosen: Tensor, finished: Tensor) -> tuple[Tensor, Tensor]:
        """Cost and jobs integrated exactly over each step, `[steps, batch]`; jobs that stay are carried over."""
        steps, end = chosen.shape[1], schedule[:, -1:]
        due, due_server = torch.cat([self.due, finished], 1), torch.cat([self.due_server, chosen], 1)
        # Stable, with the arrivals first: a job with no work must not leave before it has come.
        instants, order = torch.cat([schedule[:, :-1], due], 1).sort(dim=1, stable=True)
        server = torch.cat([chosen, due_server], 1).gather(1, order)
        past = torch.searchsorted(instants, end.contiguous(), right=True)
        self._carry_over(instants, server, past)

        happened = int(past.max())
        arrives = order[:, :happened] < steps
        change = self.queues.new_zeros(self.system.servers, self.batch, happened)
        change.scatter_(0, server[None, :, :happened], (arrives.int() * 2 - 1)[None])
        states = change.cumsum_(2).add_(self.queues[:, :, None]).clamp_(min=0)
        durations = instants[:, :happened].clamp(max=end).diff(dim=1, append=end)
        step = arrives.cumsum(1).sub_(1)
        cost, jobs = (
            schedule.new_zeros(self.batch, steps).scatter_add_(1, step, rate * durations).T
            for rate in (cost_rates(self.cost, states), states.sum(0, dtype=torch.int32))
        )
        return cost, jobs

    def drain(self) -> tuple[Tensor, Tensor]:
        """Cost and jobs `[batch]` integrated until the jobs in the system have left, if no other came."""
        leaving = self.queues.new_zeros(self.system.servers, *self.due.shape)
        leaving.scatter_(0, self.due_server[None], self.due.isfinite().int()[None])
        states = self.queues[:, :, None] - leaving.cumsum(2, dtype=torch.int32) + leaving
        durations = self.due.diff(dim=1, prepend=self.clock.repeat(self.copies)[:, None]).nan_to_num_(0, 0)
        return (cost_rates(self.cost, states) * durations).sum(1), (states.sum(0) * durations).sum(1)

    def _carry_over(self, instants: Tensor, server: Tensor, past: Tensor) -> None:
        """Keep the departures after the first `past` `[batch, 1]` of the sorted `instants`."""
        staying = torch.searchsorted(instants, torch.full_like(instants[:, :1], math.inf)) - past
        places = torch.arange(int(staying.max()), device=self.device)
        columns = (past + places).clamp_(max=instants.shape[1] - 1)
        self.due = instants.gather(1, columns).masked_fill_(places >= staying, math.inf)
        self.due_server = server.gather(1, columns)


class TraceSimulator(JobSimulator):
    """Plays a trace as a loop, each replica from a random job of its own; see `rewind` for a plain replay."""

    def __init__(self, system: System, cost: Cost, replicas: int, generator: torch.Generator, copies: int = 1) -> None:
        super().__init__(system, cost, replicas, generator, copies)
        assert system.trace is not None
        self.times = (system.trace.times - system.trace.times[0]).to(self.device)
        self.work = None if system.trace.work is None else system.trace.work.to(self.device)
        self.lap_time = system.trace.span + 1 / system.arrival_rate
        self.phase = (uniform(self.traffic, replicas) * len(self.times)).long()  # the number of the next job

    def rewind(self) -> None:
        """Start at the first job."""
        self.phase = torch.zeros_like(self.phase)

    def _next_jobs(self, steps: int) -> tuple[Tensor, Tensor]:
        numbers = self.phase + torch.arange(steps + 1, device=self.device)[:, None]
        self.phase = numbers[-1].clone()
        laps, jobs = numbers // len(self.times), numbers % len(self.times)
        times = self.times[jobs] + laps.double() * self.lap_time
        if self.work is None:
            return times, self.system.work.sample(self.traffic, steps, self.replicas)
        return times, self.work[jobs[:-1]]
