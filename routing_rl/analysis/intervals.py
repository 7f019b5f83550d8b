"""95% confidence intervals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

Interval = tuple[float, float]


def interval(samples: Sequence[float] | np.ndarray, centre: float | None = None) -> Interval:
    """Student's interval from independent samples, around their mean or around a pooled estimate `centre`."""
    values = np.asarray(samples, dtype=float)
    if len(values) < 2:
        return -math.inf, math.inf
    centre = float(values.mean()) if centre is None else centre
    spread = math.sqrt(((values - centre) ** 2).sum() / (len(values) - 1) / len(values))
    half_width = float(stdtrit(len(values) - 1, 0.975)) * spread
    return centre - half_width, centre + half_width


def ratio_interval(totals: np.ndarray, weights: np.ndarray) -> tuple[float, Interval, np.ndarray]:
    """sum(totals) / sum(weights), its interval, and independent samples with that mean (the delta method)."""
    ratio = float(totals.sum() / weights.sum())
    samples = ratio + (totals - ratio * weights) / weights.mean()
    return ratio, interval(samples), samples
