"""A clock for training time. It stands still while code is compiled, which only a first run pays for."""

import time

compiling = [0.0]  # seconds so far; `compiled` adds to it


def working_time() -> float:
    return time.perf_counter() - compiling[0]
