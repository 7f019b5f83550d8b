"""The linear value module for any slots and view, and its policies."""

import numpy as np
import torch
from torch import Tensor, nn

from routing_rl.errors import require
from routing_rl.policies.features import SEND_TERMS, SIZE_TERMS, Features
from routing_rl.policies.index import IndexPolicy
from routing_rl.policies.linear import LinearPolicy
from routing_rl.policies.policy import Policy, sample, softmin
from routing_rl.queueing.simulator import Decision, Kernel
from routing_rl.queueing.view import OWN, SIZE, WORK_AHEAD, WORK_LEFT

POPULATION_TABLE = 4096  # past this count, the indices of a population go on in a straight line


class PoolValue(nn.Module):
    """Q(x, a) = V(x) + weights[group of a] . terms(x, a), less the policy's mean of that. V only steadies training,
    and is kept by the updater."""

    groups: Tensor
    temperature: Tensor
    work_unit: Tensor

    def __init__(self, features: Features) -> None:
        super().__init__()
        self.features, groups = features, features.structure.groups
        self.register_buffer("groups", torch.tensor(groups))
        self.register_buffer("temperature", torch.zeros((), dtype=torch.float64))
        self.register_buffer("work_unit", torch.ones((), dtype=torch.float64))  # a typical job's, as observed
        self.weights = nn.Parameter(torch.zeros(max(groups) + 1, features.size, dtype=torch.float64))
        with torch.no_grad():
            self.weights[:, features.unbounded()] = 1

    def indices(self, seen: Tensor, job: Tensor) -> Tensor:
        """`[..., servers]` for views `[..., rows, servers]` and `[..., fields]`; lower is better."""
        return (self.features.terms(seen, job, self.work_unit.to(seen)) * self.weights[self.groups].to(seen)).sum(-1)

    def forward(self, queue_lengths: Tensor) -> Tensor:
        """The indices `[batch, servers]` that the counts `[batch, servers]` alone give."""
        return self.indices(*self.features.view_of(queue_lengths.double()))

    def policy(self, weights: Tensor | None = None) -> Policy:
        """Frozen; `weights` `[copies, groups, terms]` stand for a policy per copy in a simulator's batch."""
        own = self.weights.detach() if weights is None else weights
        by_server, temperature = own.cpu()[..., self.groups.cpu(), :], float(self.temperature)
        if self.features.plain and weights is None:
            return LinearPolicy(self.features.basis, by_server, temperature)
        return PoolPolicy(self.features, by_server, temperature, float(self.work_unit))


class ViewPolicy(IndexPolicy):
    """Softmax over an index of all that a view shows of each server.

    One that also reads the dispatcher's sends gives, as its `probabilities`, those just after a poll and a pause.
    """

    def __init__(self, features: Features, temperature: float, work_unit: float) -> None:
        super().__init__(self.count_index, features.structure.servers, temperature)
        self.work_unit = work_unit
        view, self.features, self.stationary = features.structure.view, features, features.structure.counts_alone
        self.knows_sizes = self.needs_job_size = view.sizes
        self.needs_view = None if view.true_counts else view

    def indices(self, seen: Tensor, job: Tensor) -> Tensor:
        raise NotImplementedError

    def count_index(self, counts: Tensor) -> Tensor:
        """`[servers, n]` for counts `[servers, n]`."""
        return self.indices(*self.features.view_of(counts.T)).T.double()

    def typical_index(self, counts: Tensor) -> Tensor:
        """For a job of the mean size behind such jobs; under polls, with its share of them the dispatcher's own."""
        (seen, job), structure = self.features.view_of(counts.T), self.features.structure
        if structure.view.sizes:
            slots = counts.new_tensor(structure.slots)
            job[:, SIZE], seen[:, WORK_LEFT] = self.work_unit, counts.T * self.work_unit
            seen[:, WORK_AHEAD] = (counts.T + 1 - slots).clamp(min=0) / slots * self.work_unit
        if structure.view.kind == "polled":
            seen[:, OWN] = counts.T / structure.view.dispatchers
        return self.indices(seen, job).T.double()

    def probabilities(self, queue_lengths: Tensor) -> Tensor:
        require(not self.knows_sizes, "This policy reads job sizes too, so counts alone give no probabilities.")
        return super().probabilities(queue_lengths)

    def route(self, decision: Decision) -> Tensor:
        if self.stationary:
            return super().route(decision)
        assert decision.seen is not None and decision.job is not None
        indices = self.indices(decision.seen.permute(2, 0, 1).float(), decision.job.T.float())
        return sample(softmin(indices, self.temperature).T, decision.random())

    def compiled_form(self, length: int) -> Kernel:
        """Of the counts alone. It is restated, since a policy that overrides `route` inherits no compiled form."""
        return super().compiled_form(length)


class PoolPolicy(ViewPolicy):
    """For per-server `weights` `[servers, terms]`."""

    def __init__(self, features: Features, weights: Tensor, temperature: float, work_unit: float) -> None:
        super().__init__(features, temperature, work_unit)
        self.weights = weights.clone()
        bounded = (weights >= 0).all() and (weights[..., features.unbounded()] > 0).all()
        self.always_stable = features.structure.view.true_counts and bool(bounded)

    def indices(self, seen: Tensor, job: Tensor) -> Tensor:
        return (self.features.terms(seen, job, self.work_unit) * self.weights.to(seen)).sum(-1)

    def compiled_form(self, length: int) -> Kernel:
        from routing_rl.policies.pool_kernels import pool_index

        features, weights = self.features, self.weights.reshape(-1, *self.weights.shape[-2:])
        population = len(weights) > 1 and length >= POPULATION_TABLE
        length = POPULATION_TABLE if population else length
        tables, kinds = features.tables(length)
        by_block = weights[..., : features.of_counts].unflatten(-1, (features.blocks, -1))
        indices = torch.einsum("sblj,csbj->csbl", tables[kinds], by_block)
        others = weights.new_zeros(*weights.shape[:2], len(SEND_TERMS) + len(SIZE_TERMS))
        first = 0 if features.sends else len(SEND_TERMS)
        others[..., first : first + features.size - features.of_counts] = weights[..., features.of_counts :]
        head = [*self.layout(), length, population, self.temperature, *features.structure.slots]
        parameters = np.concatenate([np.tile(head, (len(weights), 1)), others.flatten(1), indices.flatten(1)], 1)
        return Kernel(pool_index, parameters, random=self.temperature > 0)

    def layout(self) -> list[float]:
        return [self.features.blocks, self.features.sends, self.knows_sizes / self.work_unit]
