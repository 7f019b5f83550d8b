"""Quantiles of response times, in memory that does not grow with the length of a run."""

import numpy as np
import torch
from torch import Tensor

LEVELS = (0.5, 0.95, 0.99)
BINS, LOWEST, HIGHEST = 2**14, -14.0, 18.0  # bins in ln(response / scale): each is 0.2% wide


class ResponseHistogram:
    """One histogram for each of `sections` independent groups of replicas; `scale` is a typical response time."""

    def __init__(self, sections: int, scale: float) -> None:
        self.sections, self.scale = sections, scale
        self.counts = torch.zeros(sections * BINS, dtype=torch.long)

    def add(self, response: Tensor) -> None:
        """Count response times `[steps, replicas]`."""
        bins = (((response / self.scale).log() - LOWEST) * (BINS / (HIGHEST - LOWEST))).clamp_(0, BINS - 1).long()
        bins += torch.arange(response.shape[1], device=response.device) % self.sections * BINS
        self.counts += torch.bincount(bins.flatten(), minlength=len(self.counts)).cpu()

    def quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Of all jobs `[levels]`, and of each section `[sections, levels]`."""
        counts = self.counts.view(self.sections, BINS).numpy()
        below = np.vstack([counts.sum(0), counts]).cumsum(1)
        bins = np.array([np.searchsorted(row, np.array(LEVELS) * row[-1]) for row in below])
        values = self.scale * np.exp(LOWEST + (bins + 0.5) * (HIGHEST - LOWEST) / BINS)
        return values[0], values[1:]
