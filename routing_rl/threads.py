"""The number of compute threads. Small tensors run fastest on one, and results then do not depend on the machine."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from routing_rl.errors import require_between


@contextmanager
def limited_threads(count: int = 1) -> Iterator[None]:
    require_between(count, 1, 1024, "threads")
    earlier, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(count)
    torch.set_default_dtype(torch.float32)  # nor on the caller's default
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(earlier)
        torch.set_default_dtype(dtype)
