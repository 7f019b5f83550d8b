"""How fast each server ends jobs at each count, estimated from the departures, and watched for changes."""

import numpy as np

LEVELS = 256  # counts from here on are alike
SLOWDOWNS = np.array([0, 0.03, 0.1, 0.3])
MEMORY = 3000  # departures of a server
ALARM = 12.0  # the log likelihood ratio at which a speed counts as changed
FACTORS = np.array([0.5, 2.0, 8.0])[:, None]  # the changes that are watched for


def throughput(counts: np.ndarray, slots: np.ndarray, slowdown: np.ndarray) -> np.ndarray:
    """In units of the rate of a job that is alone."""
    serving = np.minimum(counts, slots)
    return serving / (1 + slowdown * np.maximum(serving - 1, 0))


class Speeds:
    """A server is taken to have a rate, slots and a slowdown: the likeliest, given the departures and the time spent at
    each count. One that has not been seen to fill up is given one slot more than it has used."""

    arrays = ("ended", "time", "rate", "slots", "slowdown", "told_slots", "noise", "evidence", "since")
    numbers = ()

    def __init__(self, servers: int) -> None:
        self.ended, self.time = np.zeros((servers, LEVELS)), np.zeros((servers, LEVELS))
        self.rate, self.slots, self.slowdown = np.ones(servers), np.ones(servers), np.zeros(servers)
        self.told_slots = np.zeros(servers)  # 0 where they are not known
        self.noise = np.full(servers, 2.0)  # the variance of the departures, over that of a Poisson count
        self.evidence = np.zeros((servers, len(FACTORS)))  # for each of FACTORS, by Page's cumulative sum
        self.since = np.zeros((servers, len(FACTORS), 2))  # the departures seen and expected since that was last 0

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """Departures per unit time, `[servers, n]` for counts `[n]`."""
        return self.rate[:, None] * throughput(counts, self.slots[:, None], self.slowdown[:, None])

    @property
    def capacities(self) -> np.ndarray:
        return self.rate * throughput(self.slots, self.slots, self.slowdown)

    def observe(self, ended: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Take in the departures and the time at each count, `[servers, n]`; return whose speed has changed."""
        width = ended.shape[1]
        changed = self._watch(ended.sum(1), (time * self.rates(np.arange(width))).sum(1))
        self.ended[:, :width] += ended
        self.time[:, :width] += time
        width = int(np.flatnonzero(self.time.any(0))[-1]) + 1 if self.time.any() else 1
        kept = np.minimum(MEMORY / np.maximum(self.ended[:, :width].sum(1, keepdims=True), 1), 1)
        self.ended[:, :width] *= kept
        self.time[:, :width] *= kept
        if width > 1:
            self._fit(self.ended[:, 1:width], self.time[:, 1:width])
        return changed

    def forget(self, server: int) -> None:
        """Make it a server that has not been seen."""
        fresh, typical = Speeds(1), np.median(self.rate)
        for name in self.arrays:
            getattr(self, name)[server] = getattr(fresh, name)[0]
        self.rate[server] = typical

    def _watch(self, seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
        known = self.ended.sum(1)
        surprise = (seen - expected) ** 2 / np.maximum(expected, 1e-9)
        self.noise += 0.05 * (expected > 4) * (np.clip(surprise, 0, 4 * self.noise) - self.noise)
        gains = (seen * np.log(FACTORS) - expected * (FACTORS - 1)).T / np.maximum(self.noise, 1)[:, None]
        self.evidence = np.maximum(self.evidence + gains, 0) * (known >= 1)[:, None]
        self.since = (self.since + np.stack([seen, expected], 1)[:, None]) * (self.evidence > 0)[..., None]
        changed = self.evidence.max(1) > ALARM
        for n in np.flatnonzero(changed):
            # The past still tells the slots. It is brought to the new speed, and soon outweighed.
            recent, due = self.since[n, self.evidence[n].argmax()]
            kept = min(max(recent, 3) / known[n], 1)
            self.ended[n] *= kept
            self.time[n] *= kept * due / (recent + 0.5)
            self.evidence[n] = self.since[n] = 0
        return changed

    def _fit(self, ended: np.ndarray, time: np.ndarray) -> None:
        """The tables start at a count of 1. For k slots, the counts up to k are told apart and the rest are not."""
        counts, total = np.arange(1, ended.shape[1] + 1), ended.sum(1)
        curves = counts / (1 + SLOWDOWNS[:, None, None] * (counts - 1))  # [slowdowns, 1, counts]
        ended_above, time_above = (table.sum(1, keepdims=True) - table.cumsum(1) for table in (ended, time))
        exposure = (time * curves).cumsum(2) + time_above * curves
        fit = (
            (ended * np.log(curves)).cumsum(2)
            + ended_above * np.log(curves)
            - total[:, None] * np.log(exposure + 1e-300)
        )
        # A margin for the simpler model and for the present one.
        fit += 2 * (SLOWDOWNS == 0)[:, None, None] + 0.5 * (counts == self.slots[:, None])
        used = np.maximum(((time > 0) * counts).max(1), 1)
        highest = np.where(self.told_slots > 0, np.minimum(self.told_slots, len(counts)), used)
        allowed = np.where(self.told_slots[:, None] > 0, counts == highest[:, None], counts <= highest[:, None])
        kinds, columns = np.divmod(
            np.where(allowed, fit, -np.inf).transpose(1, 0, 2).reshape(len(ended), -1).argmax(1), len(counts)
        )
        exposure, self.slowdown = exposure[kinds, np.arange(len(ended)), columns], SLOWDOWNS[kinds]
        self.slots = np.where(self.told_slots > 0, self.told_slots, columns + 1.0 + (columns + 1 == used))
        # One imagined job at the pool's mean rate, so that a server with no departure yet is still tried.
        typical = max(total.sum(), 0.5) / max(exposure.sum(), 1e-300)
        self.rate = (total + 1) / (exposure + 1 / typical)
