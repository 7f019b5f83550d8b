"""The engine's state and output, as NumPy records. Checkpoints store the state by field name."""

import numpy as np


def _record(floats: str, whole: str) -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in whole.split()]
    return np.dtype(fields, align=True)


NONE = -1  # no job

# One per system. `power` and `logarithm` give a built-in cost; `backlog` has the work left shown without sizes.
MODEL = _record("period", "polled dispatchers rows counts backlog power logarithm observes")
VIEW_COUNTS, POLLED_COUNTS, OWN_COUNTS, CORRECTED_COUNTS = range(4)
SPEC = _record(
    "rate cores slowdown weight", "slots books"
)  # one per server; `books` has it work out when a slot comes free
CHANGE = _record("at speed", "server")

# One per replica. `now`, `work`, `guess` and `dispatcher` describe the job that waits to be routed. `origin` is the
# time from which changes count, `terms` the sum in the cost, and `free` and `used` manage the room for jobs.
REPLICA = _record("now work guess origin terms next_due", "dispatcher number total polls change free used next_server")

# One per server of a replica. All jobs in service advance alike, so one clock, `served`, measures the work that each
# has had by the time `since`. `guessed` is the work left as dispatchers see it, which falls by `guess_rate` per unit
# of that clock. `serving` and `booked` are heaps: the jobs in service, and the last job bound for each slot.
SERVER = _record(
    "factor speed served since due work guessed guess_rate", "count polled serving booked first_waiting last_waiting"
)

# A job ends when its server's clock reaches `ends`. `next` follows it in the line, or in the list of free room.
JOB = np.dtype(
    [
        *[(name, "f8") for name in ("ends", "work", "arrived", "guess_ratio")],
        ("number", "i8"),
        ("dispatcher", "i2"),
        ("succeeded", "?"),  # another job is bound for its slot
        ("next", "i4"),
        ("children", "i4", (2, 2)),  # in each of the two heaps
    ],
    align=True,
)
SERVING, BOOKED = 0, 1

# One per dispatcher and server. `sent` counts since poll number `poll`.
TALLY = np.dtype([("recent", "f8"), ("poll", "i8"), ("own", "i4"), ("sent", "i4")], align=True)

ARRIVAL = _record("time work guess", "dispatcher")
STEP = _record("cost elapsed job_time", "action")
DEPARTURE = np.dtype(
    [("time", "f8"), ("response", "f8"), ("number", "i8"), ("step", "i4"), ("server", "i4")], align=True
)
PROGRESS = _record("", "step departures")  # of one replica within a run
