"""A preconditioned step that respects lower bounds on the weights."""

import numpy as np


def bounded_step(matrix: np.ndarray, direction: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The step >= `least` with matrix @ step = direction in every coordinate that is off its bound.

    Clipping the free step would not do: the basis is nearly collinear, so the other weights must make up for a weight
    that stops. This linear complementarity problem is solved by Murty's pivoting, after a few block pivots.
    """
    scale = np.abs(np.diag(matrix)) ** -0.5
    matrix, direction, least = matrix * scale * scale[:, None], direction * scale, least / scale
    free = least < 0
    for pivot in range(20 * len(least)):
        step = np.where(free, 0.0, least)
        step[free] = np.linalg.solve(matrix[np.ix_(free, free)], (direction - matrix @ step)[free])
        wrong = np.flatnonzero(np.where(free, step < least, matrix @ step < direction))
        if not len(wrong):
            return step * scale
        free[wrong if pivot < 5 else wrong[0]] ^= True
    return np.zeros_like(least)  # noise has cost the matrix its definiteness: wait for more data
