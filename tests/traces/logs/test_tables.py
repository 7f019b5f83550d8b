import pytest

COLUMNS = {"time_column": "at", "server_column": "node", "duration_column": "took"}


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("time_s,backend,duration_ms\n1.5,b10,250\n1,b9,2000\n", {}),
        ("at;node;took\n1,5;b10;250ms\n1;b9;2s\n", COLUMNS | {"time_unit": "s"}),
        ("at,node,took\n09:00:01.75,b10,0.25\n09:00:03,b9,2\n", COLUMNS | {"stamped_at": "end", "duration_unit": "s"}),
        (
            '{"at":1700000001500,"node":"b10","took":250}\n{"at":1700000001000,"node":"b9","took":2000}\n',
            COLUMNS | {"duration_unit": "ms"},
        ),
        (
            "b10\t1.5\t250ms\nb9\t1\t2s\n",
            {"server_column": 1, "time_column": 2, "duration_column": 3, "time_unit": "s"},
        ),
    ],
)
def test_every_table_gives_the_same_requests(read, text, settings):
    log = read(text, **settings)
    assert (log.times.tolist(), log.durations.tolist(), log.servers.tolist()) == ([0, 0.5], [2, 0.25], [0, 1])
    assert (log.names, log.addresses, log.warnings) == (("b9", "b10"), (None, None), ())


def test_rows_without_a_backend_or_a_duration_are_counted(read):
    log = read("at,node,took\n0,a:80,1\n1,-,0\n2,a:80,\n3,b,1\n", **COLUMNS)
    assert log.left_out == {"reached no backend": 1, "no duration": 1}
    assert log.addresses == ("a:80", None)


def test_assumed_units_and_stamps_are_warned_of(read):
    warnings = " ".join(read("end,server,latency\n0,a,5\n1,b,5\n", time_column="end").warnings)
    assert all(f"system.{name}" in warnings for name in ("time_unit", "duration_unit", "stamped_at"))


@pytest.mark.parametrize(
    ("time", "duration", "resolution"),
    [("{}.000", "{}.125", 1), ("{}.123456", "{}.12", 0.01), ("{}.123456", "{}.1234", 0.0001)],
)
def test_the_resolution_is_the_coarser_step(read, time, duration, resolution):
    rows = "".join(f"{time.format(row)},a,{duration.format(row)}\n" for row in range(1, 40))
    assert read(f"at,node,took\n0,a,0\n{rows}", **COLUMNS).resolution == resolution


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,host,duration\n0,a,1\n1,a,1\n", "system.server_column"),
        ("time,server,duration\n0,a,1\n1,a,-2\n", "line 3, column 'duration'"),
        ("time,server,duration\n0,a,0\n1,a,0\n", "are 0"),
        ("time,server,duration\n0,a,1\n0,a,1\n", "same time"),
        ("time;server;duration\n0;a:1, b:1;1\n1;a:1;1\n", "system.format=nginx"),
        ("", "empty"),
    ],
)
def test_a_table_without_requests_is_refused(refusal, text, message):
    assert message in refusal(text)
