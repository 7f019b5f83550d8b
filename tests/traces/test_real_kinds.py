"""Small files of the kinds that people really have, each with its right result."""

from pathlib import Path

import pytest

from routing_rl.errors import InputError
from routing_rl.traces import TraceFormat, read_trace

FILES = Path(__file__).parent / "files"
K6 = {"time_column": "data.time", "work_column": "data.value"}
NAMED = {"time_column": "time", "work_column": "work"}


@pytest.mark.parametrize(
    ("name", "settings", "times", "work"),
    [
        ("headerless.csv", {"time_column": 2, "work_column": "4"}, [0, 10, 20, 30, 40], [30, 4, 50, 60, 70]),
        ("yymmdd.tsv", {"time_column": "entry", "work_column": "work"}, [0, 1800, 86_400, 176_400], [5] * 4),
        ("relative_ms.jsonl", {"work_column": "output_length", "time_unit": "ms"}, [0, 3, 6, 9], [10] * 4),
        ("comment.csv", {"work_column": "work"}, [0, 2, 5], [1, 3, 1]),
        ("quotes.tsv", NAMED, [0, 1, 2, 3, 4], [1, 2, 3, 4, 5]),
        ("access.log", {}, [0, 5, 9], None),
        ("access.log", {"work_column": "bytes"}, [0, 5, 9], [100, 0, 300]),
        ("access.log", {"work_column": "bytes", "keep": "status:2*"}, [0, 9], [100, 300]),
        ("jobs.swf", {}, [0, 10, 25], [30, 40, 50]),
        ("jobs.swf", {"work_column": "5"}, [0, 10, 25], [1, 1, 1]),
        ("sacct.txt", {"time_column": "Submit", "work_column": "Elapsed"}, [0, 600], [60, 86_400]),
        ("k6.jsonl", K6 | {"keep": "type:Point+metric:http_req_duration"}, [0, 2], [20, 30]),
        ("k6.jsonl", K6 | {"keep": "metric=http_req_duration"}, [0, 2], [20, 30]),
        ("log.tar.gz", NAMED, [0, 2, 5], [1, 3, 1]),
        ("cp932.jsonl", {"time_column": "timestamp", "work_column": "work"}, [0, 5], [1, 2]),
    ],
)
def test_each_file_gives_its_jobs(name, settings, times, work):
    trace = read_trace(FILES / name, TraceFormat(**settings))
    assert trace.times.tolist() == times
    assert (None if trace.work is None else trace.work.tolist()) == work


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("headerless.csv", {}, "line 1 holds data.*system.time_column=1"),
        ("headerless.csv", {"time_column": "7"}, "no column '7'"),
        ("yymmdd.tsv", {"work_column": "work"}, "which column holds the arrival times"),
        ("k6.jsonl", K6, r"mixes kinds of record.*system.keep=type:Point\+metric:http_req_duration"),
        ("k6.jsonl", K6 | {"keep": "metric:other"}, "no row matches.*'http_req_duration', 'vus'"),
        ("jobs.swf", {"work_column": "wait_time"}, r"0 jobs \(left out: 'wait_time' unknown \(3\)"),
    ],
)
def test_a_file_that_needs_a_setting_asks_for_it(name, settings, message):
    with pytest.raises(InputError, match=message):
        read_trace(FILES / name, TraceFormat(**settings))


@pytest.mark.parametrize(
    ("name", "settings", "assumed"),
    [("relative_ms.jsonl", {}, True), ("relative_ms.jsonl", {"time_unit": "s"}, False), ("jobs.swf", {}, False)],
)
def test_seconds_are_marked_when_they_are_assumed(name, settings, assumed):
    assert read_trace(FILES / name, TraceFormat(**settings)).unit_assumed is assumed


def test_kinds_that_a_filter_leaves_mixed_are_warned_of():
    trace = read_trace(FILES / "k6.jsonl", TraceFormat(**K6, keep="type:Point"))
    assert "'http_req_duration', 'vus'" in trace.warnings[0]
    assert "left out: did not match system.keep (1)" in trace.notes


def test_unknown_run_times_are_left_out_with_a_warning(read):
    trace = read((FILES / "jobs.swf").read_text().replace("  40 1", "  -1 1"))
    assert (trace.times.tolist(), trace.work.tolist()) == ([0, 25], [30, 50])
    assert trace.warnings == ("1 of 3 jobs left out, because 'run_time' is -1 (unknown).",)


def test_a_web_log_may_have_a_virtual_host_a_last_field_and_a_broken_line(read):
    line = 'a.example:80 ::1 - jo [01/Mar/2024:09:00:0{} +0100] "GET /\\"x\\" HTTP/1.1" 200 5 "-" "b \\"c\\"" rt={}\n'
    trace = read(line.format(1, 0.5) + line.format(4, 0.25) + "a.example:80 ::1 - j", work_column="last")
    assert (trace.times.tolist(), trace.work.tolist()) == ([0, 3], [0.5, 0.25])
    assert "1 line of 3 did not fit" in trace.warnings[0]
