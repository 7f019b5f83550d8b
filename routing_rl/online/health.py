"""Which servers fail. Their speed does not tell: one that fails at once would seem the fastest of all."""

from dataclasses import dataclass

EJECT_AFTER = 3  # failures in a row
SMOOTHING = 0.05
OVERDUE = 40  # mean response times, after which a job counts as lost
PENALTY = 30  # mean response times that a failure is taken to cost


@dataclass(slots=True)
class Health:
    """Of one server. A job that is overdue counts as failed, which is how a server that hangs is found out."""

    served: int = 0
    failed: int = 0
    streak: int = 0  # failures since the last success
    failure_share: float = 0.0  # of its recent jobs
    response: float = 0.0  # the mean of its recent jobs
    recovered: bool = False  # from an outage, since the learner was last told

    @property
    def ejected(self) -> bool:
        return self.streak >= EJECT_AFTER

    def succeed(self, response: float) -> None:
        self.served += 1
        self.response += (response - self.response) * (SMOOTHING if self.served > 20 else 1 / self.served)
        if self.streak or self.failure_share:
            # An outage says little about a server that is back.
            share = min(self.failure_share, 0.02) if self.streak >= 2 * EJECT_AFTER else self.failure_share
            self.recovered |= self.streak >= 2 * EJECT_AFTER
            self.failure_share, self.streak = share * (1 - SMOOTHING) * (share > 1e-4), 0

    def fail(self) -> None:
        self.failed, self.streak = self.failed + 1, self.streak + 1
        self.failure_share += (1 - self.failure_share) * SMOOTHING
