"""Seeded random streams. Each purpose has its own, so that using one never shifts another."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def stream(seed: int, purpose: str, device: torch.device | str = "cpu") -> torch.Generator:
    """The generator that `seed` gives to `purpose`, such as "training" or "evaluation"."""
    digest = hashlib.sha256(f"{seed}/{purpose}".encode()).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest[:7], "little"))


def draw_seed(generator: torch.Generator) -> int:
    """A seed for further streams, taken from `generator`."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def uniform(generator: torch.Generator, *shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    """Uniform numbers in [0, 1) on the generator's device."""
    return torch.rand(shape, generator=generator, device=generator.device, dtype=dtype)


def normal(generator: torch.Generator, *shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    """Standard normal numbers on the generator's device."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=dtype)


def exponential(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Exponential numbers of mean 1 on the generator's device."""
    return uniform(generator, *shape).neg_().log1p_().neg_()


def bulk_exponential(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """The same; for many numbers NumPy's ziggurat, seeded from `generator`, takes a third of the time."""
    if math.prod(shape) < 4096 or generator.device.type != "cpu":
        return exponential(generator, *shape)
    return torch.from_numpy(np.random.Generator(np.random.SFC64(draw_seed(generator))).standard_exponential(shape))


@contextmanager
def lent_seed(seed: int) -> Iterator[None]:
    """Seeds the global generator, from which modules draw their weights and dropout, and hands it back as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
