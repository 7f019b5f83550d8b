"""The errors that a user can act on. The commands print them as one line, without a traceback."""


class RoutingError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(RoutingError, ValueError):
    """A setting or a file is wrong. The message names it and the cure."""


class TrainingError(RoutingError, RuntimeError):
    """Training cannot go on: the weights are not finite or the queues ran away."""


class TooLargeError(RoutingError):
    """The exact answer needs more states than the limit allows."""


def require(condition: object, message: str) -> None:
    """Refuse input for which `condition` does not hold."""
    if not condition:
        raise InputError(message)
