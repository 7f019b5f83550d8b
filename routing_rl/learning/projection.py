"""The preconditioner of SGS, and its step within lower bounds on the weights."""

import numpy as np
import torch
from torch import Tensor

BLOCK = 64  # weights preconditioned together; the bound keeps the work per event linear in the servers


class Preconditioner:
    """A running sum of outer products over weights `[groups, functions]`, kept in diagonal blocks of whole groups.

    `damping` `[functions, functions]` (or one per group) is added: a rarely used server must not jump on a few samples.
    """

    def __init__(self, groups: int, damping: Tensor, block: int = BLOCK) -> None:
        self.damping, size = damping, groups * len(damping)
        width = min(max(block // len(damping), 1) * len(damping), size)
        self.blocks = [slice(start, min(start + width, size)) for start in range(0, size, width)]
        self.sums = damping.new_zeros(size, width)  # row i holds the columns of its own block

    def add(self, left: Tensor, right: Tensor, memory: float) -> None:
        """Forget all but `memory` of the past, and add left @ right.T, for two tensors `[weights, samples]`."""
        self.sums *= memory
        for block in self.blocks:
            self.sums[block, : block.stop - block.start] += left[block] @ right[block].T

    def step(self, direction: Tensor, least: Tensor) -> Tensor:
        """The inverse applied to `direction` `[weights]`, as far as steps of at least `least` allow."""
        steps, functions = [], self.damping.shape[-1]
        damping = self.damping.expand(len(direction) // functions, -1, -1)
        for block in self.blocks:
            size = block.stop - block.start
            matrix = self.sums[block, :size] + torch.block_diag(
                *damping[block.start // functions : block.stop // functions]
            )
            matrix.diagonal().add_(matrix.diagonal().abs() * 1e-4 + 1e-3)
            steps.append(bounded_step(*(part.cpu().numpy() for part in (matrix, direction[block], least[block]))))
        # Blocks that do not know of each other each correct the whole error, so they take half steps.
        return torch.from_numpy(np.concatenate(steps)).to(direction) / min(len(self.blocks), 2)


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
