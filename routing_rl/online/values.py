"""The value of the counts, by semi-gradient TD(0) in its least-squares form, for the average cost.

V(x) = sum_n v_n(x_n) + f(sum_n x_n). A job raises the total wherever it goes, so f plays no part in the choice. But
without it the v_n would have to explain how servers back each other up, and the policy would be several percent worse.

Each step of v_n is a priced delay at the estimated speed, plus a bounded correction that is linear in the weights.
The TD errors take departures and arrivals at their estimated rates, which removes nearly all their noise.
"""

import numpy as np

from routing_rl.online.speeds import LEVELS, Speeds

WAITING_KNOTS = np.array([0.0, 1, 2, 4, 8, 16])
TERMS = 3 + len(WAITING_KNOTS) - 1
TOTAL_KNOTS = np.array([-1.0, 0, 1, 2, 4, 7, 12, 20, 32, 50, 80, 128, 200, 400, 800])
POOLED = len(TOTAL_KNOTS)  # the weights of f, and the average cost
MAX_OWN_WEIGHTS, SPEED_CLASSES = 12, 6  # in a larger pool, servers share weights by their speed
MAX_CORRECTION = 0.5  # as a share of the priced delay
RIDGE, PRIOR_STATES = 0.003, 100  # these draw the weights, and the value that they add, towards 0


def _ramps(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.clip((values[..., None] - knots[:-1]) / np.diff(knots), 0, 1)


def _levels(steps: np.ndarray) -> np.ndarray:
    """From what one more job adds at each count `[..., counts, terms]`, to the sum up to each."""
    return steps.cumsum(-2) - steps


TOTAL_STEPS = _ramps(np.arange(TOTAL_KNOTS[-1] + 1), TOTAL_KNOTS)
TOTAL_LEVELS = _levels(TOTAL_STEPS)


def priced_delays(speeds: Speeds, length: int, price: float) -> np.ndarray:
    """`[servers, length]`: a new job's service, what it slows the others by, and `price` times its wait."""
    counts, slots = np.arange(length), speeds.slots[:, None]
    service = (1 + 2 * speeds.slowdown[:, None] * np.minimum(counts, slots - 1)) / speeds.rate[:, None]
    return service + price * np.maximum(counts + 1 - slots, 0) / speeds.capacities[:, None]


class Values:
    arrays = ("weights", "matrix", "target", "gram", "moment")
    numbers = ("price", "trust")

    def __init__(self, servers: int) -> None:
        self.price = 1.0  # of a unit of waiting: a job that joins a line also holds up those after it
        self.trust = 1.0  # the share of `MAX_CORRECTION` that is allowed
        self.own = servers <= MAX_OWN_WEIGHTS
        size = (servers if self.own else SPEED_CLASSES) * TERMS + POOLED
        self.weights, self.target, self.moment = np.zeros((3, size))
        self.matrix, self.gram = np.zeros((2, size, size))  # `gram` and `moment` fit a cost that is not the total
        self._slots, self._steps, self._levels = np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0, 0))

    def _tables(self, speeds: Speeds) -> tuple[np.ndarray, np.ndarray]:
        """The terms of one more job at each count, and their sums, `[servers, counts, TERMS]`."""
        if not np.array_equal(self._slots, speeds.slots):
            kinds, kind = np.unique(np.minimum(speeds.slots, LEVELS), return_inverse=True)
            counts, slots = np.arange(kinds[-1] + WAITING_KNOTS[-1] + 1), kinds[:, None]
            busy = np.minimum(counts / np.maximum(slots - 1, 1), 1) * (slots > 1)
            steps = np.dstack([np.ones_like(busy), busy, busy**4, _ramps(counts + 1 - slots, WAITING_KNOTS)])
            self._slots, self._steps, self._levels = speeds.slots.copy(), steps[kind], _levels(steps)[kind]
        return self._steps, self._levels

    def _mixing(self, speeds: Speeds) -> np.ndarray:
        """`[servers, rows of weights]`, in the unit of each server's correction."""
        if self.own:
            return np.diag(1 / speeds.capacities)
        place = np.minimum(np.log2(speeds.rate.max() / speeds.rate), SPEED_CLASSES - 1)
        return np.maximum(1 - np.abs(place[:, None] - np.arange(SPEED_CLASSES)), 0) / speeds.capacities[:, None]

    def indices(self, speeds: Speeds) -> np.ndarray:
        """What one more job adds at each count, `[servers, n]`. From there on it rises by price / capacity a job."""
        steps = self._tables(speeds)[0]
        weights = self._mixing(speeds) @ self.weights[:-POOLED].reshape(-1, TERMS)
        base = priced_delays(speeds, steps.shape[1], self.price)
        limit = MAX_CORRECTION * self.trust * base
        indices = base + np.clip((steps @ weights[..., None])[..., 0], -limit, limit)
        # An index must rise with the queue, at a tenth of the delay's pace at the least.
        return np.maximum.accumulate(indices - 0.1 * base, 1) + 0.1 * base

    def terms(self, speeds: Speeds, states: np.ndarray) -> np.ndarray:
        """The gradient of V `[n, weights]` at `states` `[n, servers]`, and a constant for the average cost."""
        steps, levels = self._tables(speeds)
        inside, servers = np.minimum(states, steps.shape[1] - 1), np.arange(states.shape[1])
        each = levels[servers, inside] + (states - inside)[..., None] * steps[:, -1]
        totals = states.sum(1)
        within = np.minimum(totals, len(TOTAL_STEPS) - 1)
        total = TOTAL_LEVELS[within] + (totals - within)[:, None]
        return self._join(speeds, each, total, np.ones(len(states)) / speeds.capacities.sum())

    def _join(self, speeds: Speeds, each: np.ndarray, total: np.ndarray, last: np.ndarray) -> np.ndarray:
        shared = each / speeds.capacities[:, None] if self.own else self._mixing(speeds).T @ each
        return np.hstack([shared.reshape(len(each), -1), total / speeds.capacities.sum(), last[:, None]])

    def add(
        self, speeds: Speeds, states: np.ndarray, actions: np.ndarray, gap: float, costs: np.ndarray, kept: float
    ) -> None:
        """Add the TD errors of the arrivals that found `states` `[n, servers]`, a mean `gap` apart.

        delta = gap (cost - average) + V(x + e_a) - V(x) - gap sum_n rate_n (V(x) - V(x - e_n)) = reward - slope . w
        """
        steps, rows, servers = self._tables(speeds)[0], np.arange(len(states)), np.arange(states.shape[1])
        below, inside, top = np.maximum(states - 1, 0), np.minimum(states, steps.shape[1] - 1), steps.shape[1] - 1
        leaving = speeds.rates(np.arange(top + 1))[servers, inside] * gap
        base = priced_delays(speeds, int(states.max()) + 1, self.price)
        reward = gap * costs + base[actions, states[rows, actions]] - (leaving * base[servers, below]).sum(1)

        each = leaving[..., None] * steps[servers, np.minimum(below, top)]
        each[rows, actions] -= steps[actions, inside[rows, actions]]
        totals = np.minimum(states.sum(1), len(TOTAL_STEPS) - 1)
        total = leaving.sum(1, keepdims=True) * TOTAL_STEPS[np.maximum(totals - 1, 0)] - TOTAL_STEPS[totals]
        slope, phi = (
            self._join(speeds, each, total, np.full(len(states), gap)),
            self.terms(speeds, states) * speeds.capacities.sum() ** 2,
        )
        slope[:, :-1] += RIDGE * phi[:, :-1] / speeds.capacities.sum() ** 2
        self.matrix = kept * self.matrix + phi.T @ slope
        self.target = kept * self.target + phi.T @ reward

    def solve(self) -> None:
        """Half of the way to the weights at which the sum of delta phi is 0; where there is no evidence they are 0."""
        ridge = np.full(len(self.target), RIDGE * abs(self.matrix[-1, -1]) + PRIOR_STATES)
        ridge[-POOLED:] *= 1e-3
        weights = np.linalg.solve(self.matrix + np.diag(ridge), self.target)
        if np.isfinite(weights).all():
            self.weights += 0.5 * (weights - self.weights)

    def fitted_costs(self, speeds: Speeds, seen: np.ndarray, rates: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The cost at `states`, in jobs, from the cost `rates` that the states `seen` had."""
        phi = self.terms(speeds, seen) * speeds.capacities.sum()
        self.gram, self.moment = 0.95 * self.gram + phi.T @ phi, 0.95 * self.moment + phi.T @ rates
        fit = np.linalg.solve(self.gram + np.diag(1e-6 * self.gram.diagonal() + 1e-3), self.moment)
        return self.terms(speeds, states) * speeds.capacities.sum() @ fit
