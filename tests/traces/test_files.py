import gzip
import subprocess
import sys
from pathlib import Path

import pytest

from routing_rl.errors import InputError
from routing_rl.traces import TraceFormat, read_trace

LOG = "time,Größe\n0.5,3\n2,0\n4.25,7\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"]
)
def test_encoding_line_ends_and_gzip_do_not_change_the_jobs(read, encoding, newline, pack):
    trace = read(pack(LOG.replace("\n", newline).encode(encoding)), work_column="Größe")
    assert trace.times.tolist() == [0, 1.5, 3.75]
    assert trace.work.tolist() == [3, 0, 7]


def test_the_code_page_is_the_one_that_spells_the_wanted_column(read):
    trace = read("время;x\n1;a\n3;b\n".encode("cp1251"), time_column="Время")
    assert trace.times.tolist() == [0, 2]
    assert "encoding cp1251 (a guess that affects only names)" in trace.notes


def test_a_rare_code_page_is_asked_for(read, refusal):
    content = "время;x\n1;a\n3;b\n".encode("koi8-r")
    assert "system.encoding" in refusal(content, time_column="время")
    assert read(content, time_column="время", encoding="koi8-r").times.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\n \n", "empty rows"),
        (b"time,work\n", "0 jobs"),
        (b"time\n5\n", "1 job."),
        (b"time\n5\n5.0\n", "are equal"),
        (bytes(range(256)), "Save the log as CSV"),
        (b"PK\x03\x04abc", "Excel"),
        (gzip.compress(LOG.encode(), mtime=0)[:-6], "gzip data is cut short"),
        (b"\x1f\x8bnot gzip at all", "gzip data"),
    ],
)
def test_a_file_without_a_trace_is_refused_with_the_cause(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(("name", "cause"), [("absent.csv", "no such file"), (".", "directory"), ("x" * 5000, "file")])
def test_a_path_that_is_no_file_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"{cause}.*system.path"):
        read_trace(tmp_path / name, TraceFormat())


def test_the_row_limit_is_exact(read, refusal):
    assert len(read(LOG, max_rows=3).times) == 3
    assert "system.max_rows" in refusal(LOG, max_rows=2)


def test_far_too_many_rows_are_refused_before_any_is_parsed(refusal):
    assert "system.max_rows" in refusal('time\n"broken"quote\n' + "1\n" * 500, max_rows=10)


def test_the_size_limit_applies_to_the_unpacked_file(refusal):
    bomb = gzip.compress((b"1" * 999 + b"\n") * 1001)
    assert "system.max_megabytes" in refusal(bomb, max_megabytes=1)


def test_an_endless_line_is_refused(refusal):
    assert "line 2 is longer than 8 MB" in refusal(b"time\n" + b"," * 10_000_000)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("time_unit", "weeks"),
        ("decimal", ";"),
        ("decimal", ""),
        ("delimiter", "::"),
        ("delimiter", '"'),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("max_rows", 0),
        ("max_megabytes", 0),
    ],
)
def test_an_impossible_setting_is_named(refusal, name, value):
    assert f"system.{name}" in refusal(LOG, **{name: value})


def test_importing_the_reader_loads_neither_pandas_nor_torch():
    code = "import sys, routing_rl.traces; assert not {'pandas', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
