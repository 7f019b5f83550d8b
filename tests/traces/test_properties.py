import gzip
import json
from datetime import datetime, timedelta
from fractions import Fraction

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from routing_rl.errors import InputError

# Each example overwrites the same file, so sharing the fixture is safe.
quick = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

START = datetime(2024, 2, 28, 23, 30)
SPELLINGS = [
    lambda ms: f"{ms / 1000:.4f}",
    lambda ms: str(1_700_000_000_000 + ms),
    lambda ms: (START + timedelta(milliseconds=ms)).isoformat(),
    lambda ms: (START + timedelta(milliseconds=ms, hours=ms % 5)).isoformat(" ") + f"+0{ms % 5}:00",
    lambda ms: (START + timedelta(milliseconds=ms)).strftime("%d.%m.%Y %H:%M:%S.%f"),
]
JOBS = st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 10**6)), min_size=2, max_size=12).filter(
    lambda jobs: len({ms for ms, _ in jobs}) > 1
)
PIECES = [
    *'0179,;\t\n\r"{}[]:.-+eTZ #\0\xe9\xb2\u0663',
    *["time", "work", "date", "time,work\n", "1,2\n", '{"time":', '"work":', "2024-02-01", "10:00:00", "1e999", "NaN"],
]


@quick
@given(
    JOBS, st.sampled_from(SPELLINGS), st.sampled_from([",", ";", "\t", "json"]), st.sampled_from(["utf-8", "utf-16"])
)
def test_saved_jobs_come_back_in_order_of_arrival(read, jobs, spell, layout, encoding):
    if layout == "json":
        lines = [json.dumps({"time": spell(ms), "work": work / 4}) for ms, work in jobs]
    else:
        mark = "," if layout == ";" else "."
        lines = [f"time{layout}work"] + [spell(ms) + layout + str(work / 4).replace(".", mark) for ms, work in jobs]
    trace = read(gzip.compress("\n".join(lines).encode(encoding)), work_column="work")
    ordered = sorted(jobs, key=lambda job: job[0])
    assert trace.times.tolist() == [(ms - ordered[0][0]) / 1000 for ms, _ in ordered]
    assert trace.work.tolist() == [work / 4 for _, work in ordered]


@quick
@given(st.binary() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join), st.sampled_from([None, "work"]))
def test_any_content_gives_a_valid_trace_or_a_refusal(read, content, work_column):
    try:
        trace = read(content, work_column=work_column)
    except InputError:
        return
    assert trace.times[0] == 0 < trace.times[-1] < np.inf
    assert (np.diff(trace.times) >= 0).all()


@quick
@given(
    st.lists(st.floats(-1e6, 2e9), min_size=2, max_size=8),
    st.sampled_from(["{!r}", "{:.0f}", "{:.3f}", "{:.6f}", "{:.9f}", "{:.18e}"]),
    st.sampled_from(["s", "ms", "min"]),
)
def test_gaps_are_rounded_only_once(read, values, spelling, unit):
    cells = ["-1000001", *map(spelling.format, values)]
    scale = {"s": 1, "ms": Fraction(1, 1000), "min": 60}[unit]
    exact = sorted(float((Fraction(cell) - Fraction(cells[0])) * scale) for cell in cells)
    assert read("time\n" + "\n".join(cells), time_unit=unit).times.tolist() == exact
