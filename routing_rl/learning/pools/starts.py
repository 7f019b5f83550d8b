"""First guesses at the weights, from the observed speeds. A trial picks the one that training starts from."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from routing_rl.learning.pools.observed import Speeds
from routing_rl.policies.features import SIZE_TERMS, Features
from routing_rl.queueing.simulator import Experience

Start = tuple[np.ndarray, float]  # weights [groups, terms] in units of time, and the temperature


class Guess(NamedTuple):
    weights: Tensor
    temperature: float
    unit: float  # a typical index


class Starts:
    """Each is a guess at the delay that a job meets and causes, as a function of a count, fitted by the terms."""

    def __init__(self, features: Features, speeds: Speeds) -> None:
        self.features, self.speeds = features, speeds
        self.members = np.unique(features.structure.groups, return_index=True)[1]  # one server of each group
        self.capacities, self.slots = speeds.capacities[:, None], speeds.slots[:, None]
        self.typical = float(speeds.slots.sum() / speeds.capacities.sum())  # a service time
        steps = np.concatenate([np.arange(8), 8 * 1.5 ** np.arange(12)])
        self.counts = np.concatenate(
            [np.linspace(0, 1, 9) * self.slots, self.slots + steps, 0 * self.slots + steps[:4]], 1
        ).round()

    def __iter__(self) -> Iterator[Start]:
        view = self.features.structure.view
        if view.true_counts:
            yield from ((self._block(0, index), 0.0) for index in self._indices(self.counts))
        else:
            yield from self._for_partial_counts()
        if view.sizes:
            yield from ((weights, 0.0) for weights in self._for_sizes())

    def _delay(self, counts: np.ndarray, price: float, power: float = 1) -> np.ndarray:
        """The job's service, what it slows the others by, and `price` times its wait."""
        serving, waiting = np.minimum(counts + 1, self.slots), np.maximum(counts + 1 - self.slots, 0)
        turn = (self.capacities / self.capacities.max()) ** (1 - power) / self.capacities
        return self.speeds.service(serving) + (serving - 1) * self.speeds.crowding[:, None] + price * waiting * turn

    def _indices(self, counts: np.ndarray) -> list[np.ndarray]:
        delays = [self._delay(counts, price, power) for price, power in ((1, 1), (2, 1), (5, 1), (2, 0.7), (4, 0.5))]
        shares = [(counts + own) / self.capacities for own in (1, 0.5, 0.1)]
        return [*delays, *shares, delays[1] + shares[0]]

    def _for_partial_counts(self) -> Iterator[Start]:
        """Dispatchers that agree rush to one server, so these are soft, about a split by capacity."""
        features, many = self.features, self.features.structure.view.dispatchers
        own = [self._delay(self.counts * scale, 2) for scale in (many, math.sqrt(many))]
        guesses = [
            self._block(features.blocks - 1, index) for index in (*own, (many * self.counts + 1) / self.capacities)
        ]
        if features.blocks == 3:
            for index in (self._delay(self.counts, 1), (self.counts + 1) / self.capacities):
                guesses.append(self._block(0, index) + self._block(1, index))
                guesses[-1][:, features.of_counts] = 1 / self.capacities[self.members, 0]
            guesses.append((guesses[1] + guesses[3]) / 2)
        turns = np.zeros_like(guesses[0])
        turns[:, features.of_counts + 1] = self.typical * (self.capacities.mean() / self.capacities)[self.members, 0]
        for guess, softness in itertools.product([*guesses, turns], (0.05, 0.3, 1, 3)):
            weights, temperature = guess.copy(), softness * self.typical
            weights[:, (features.blocks - 1) * features.per_block] += temperature * np.log(
                self.capacities.max() / self.capacities[self.members, 0]
            )
            yield weights, temperature

    def _for_sizes(self) -> Iterator[np.ndarray]:
        """The job's own time at the server, and a price on the delay that it causes."""
        features, speeds = self.features, self.speeds
        full = speeds.service(self.slots)[:, 0]
        for own, caused in ((1, 0), (0.3, 0), (0, 0), (1, 0.3)):
            terms = {"ahead": full, "z": own * speeds.alone, "z busy": own * (full - speeds.alone)}
            terms |= {"u z": caused * full / 4, "z^2": caused * full / speeds.slots / 8, "u": 0.02 * full}
            weights = np.zeros((len(self.members), features.size))
            for name, weight in terms.items():
                weights[:, SIZE_TERMS.index(name) - len(SIZE_TERMS)] = weight[self.members]
            yield weights

    def _block(self, block: int, index: np.ndarray) -> np.ndarray:
        """Weights with which a block orders the servers as `index` `[servers, counts]` does."""
        from scipy.optimize import nnls

        features, width = self.features, self.features.per_block
        terms = features.of_count(torch.from_numpy(self.counts), features.slots[:, block, None]).numpy()
        if features.plain:  # its top term may grow more slowly than the count, and any rising function keeps the order
            far = features.of_count(torch.tensor([100.0, 1000.0]).double(), torch.ones(1))[:, -1]
            power = min(max(math.log10(far[1] / far[0]), 0.1), 1)
            index = self.typical / power * (index / self.typical) ** power
        weights, scale = np.zeros((len(self.members), features.size)), index + 0.1 * index.min(1, keepdims=True).max()
        for group, server in enumerate(self.members):
            fitted = nnls(terms[server] / scale[server, :, None], index[server] / scale[server], maxiter=1000)[0]
            weights[group, block * width : (block + 1) * width] = fitted
        return weights


def first_guesses(features: Features, experience: Experience, floor: float) -> tuple[list[Guess], Tensor, float]:
    """The guesses in units of cost, the least weights `[groups, terms]`, and the unit of work."""
    speeds, departures = Speeds.observed(experience, features.structure), experience.departures
    assert departures is not None
    per_delay = (
        abs(float((experience.costs.mean() / departures.response[departures.real].mean()).nan_to_num(1, 1, 1))) or 1.0
    )
    starts = Starts(features, speeds)
    guesses = [
        Guess(torch.from_numpy(weights * per_delay), softness * per_delay, starts.typical * per_delay)
        for weights, softness in starts
    ]
    lowest = torch.zeros_like(guesses[0].weights)
    lowest[:, features.unbounded()] = floor * per_delay / float(speeds.capacities.max()) / 10
    return guesses, lowest, speeds.work_unit
