"""Seeded random streams. Each purpose has its own, so that using one never shifts another."""

import hashlib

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
