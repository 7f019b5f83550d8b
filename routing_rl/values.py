"""NumPy and tensor values as the plain Python ones that settings hold."""

from typing import Any

import numpy as np


def plain(value: Any, tensors: bool = True) -> Any:
    """Scalars become numbers or text, and arrays lists; all else stays as it is, and without `tensors` those too."""
    if isinstance(value, np.generic | np.ndarray) or (
        tensors and hasattr(value, "tolist") and not isinstance(value, type)
    ):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(plain(entry, tensors) for entry in value)
    if type(value) is dict:
        return {plain(key): plain(entry, tensors) for key, entry in value.items()}
    return value


def make_plain(settings: object) -> None:
    """Do that to each attribute of a dataclass, frozen or not."""
    for name, value in list(vars(settings).items()):
        object.__setattr__(settings, name, plain(value))
