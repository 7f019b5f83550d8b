import gzip

import pytest

from routing_rl.errors import InputError
from routing_rl.traces import LogFormat, read_log


@pytest.fixture
def lines(written):
    return written("envoy.log").splitlines(keepends=True)


def save(folder, files):
    for name, lines in files.items():
        content = "".join(lines).encode()
        (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return [folder / name for name in files]


@pytest.mark.parametrize(
    "parts",
    [
        {"a": slice(9, None), "a.1": slice(4, 9), "a.2.gz": slice(4), "a.new": slice(0)},
        {"a": slice(None), "a.gz": slice(None)},
        {"a": slice(None), "a.early": slice(3), "a.late": slice(6, None)},
        {"a": slice(3, None), "a.1": slice(9)},
    ],
)
def test_files_in_any_order_give_each_request_once(tmp_path, read, lines, parts):
    whole = read("".join(lines))
    paths = save(tmp_path, {name: lines[part] for name, part in parts.items()})
    for given in (paths, paths[::-1] + paths, str(tmp_path / "a*")):
        log = read_log(given, LogFormat())
        assert (log.times.tolist(), log.servers.tolist()) == (whole.times.tolist(), whole.servers.tolist())
        assert log.left_out == whole.left_out
        assert log.files == tuple(sorted(map(str, paths)))


def test_the_order_of_day_and_month_is_settled_across_files(tmp_path):
    days = {name: ["time,server,duration\n", f"{day}/02/2024 10:00,a,1s\n"] for name, day in (("a", 12), ("b", 13))}
    assert read_log(save(tmp_path, days), LogFormat()).times.tolist() == [0, 86_400]


def test_a_bad_cell_is_named_with_its_file(tmp_path):
    paths = save(tmp_path, {"a": ["time,server,duration\n0,a,1\n"], "b": ["time,server,duration\n1,a,1\nx,a,1\n"]})
    with pytest.raises(InputError, match=r"line 3 of .*b, column 'time'"):
        read_log(paths, LogFormat())


def test_a_file_without_requests_is_counted(tmp_path, lines):
    log = read_log(save(tmp_path, {"a": ["starting\n"], "b[1]": lines}), LogFormat())
    assert (len(log.times), log.left_out["not a request line"]) == (9, 1)


def test_mixed_formats_and_missing_files_are_refused(tmp_path, lines, written):
    mixed = save(tmp_path, {"a": lines, "b": [written("haproxy.log")]})
    for paths in (mixed, tmp_path / "none*", tmp_path / "none", []):
        with pytest.raises(InputError, match=r"system\.path"):
            read_log(paths, LogFormat())
