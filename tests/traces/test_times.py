import pytest


def column(*cells):
    return "time\tid\n" + "".join(f"{cell}\tx\n" for cell in cells)


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("2024-02-28 23:59:59.5", "2024-03-01T00:00:01", 86401.5),
        ("2024-02-01 10:00:00.0000001", "2024-02-01 10:00:00,0000003000000000000001", 2e-7),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+0200", 120),
        ("2024-02-01T10:00:00Z", "2024-02-01 05:00:03 -0500 EST", 3),
        ("2024-02-01 10:00 CET", "2024-02-01 10:02 CET", 120),
        ("20240201T100000Z", "20240201T100004.5Z", 4.5),
        ("20240201235959", "20240202000001", 2),
        ("2024/02/01", "2024/02/02 00:00:01", 86401),
        ("01/Feb/2024:10:00:00 +0000", "Thu, 01 Feb 2024 10:00:09 GMT", 9),
        ("February 1st, 2024 12:30 AM", "Feb 1, 2024 12:30 p.m.", 43200),
        ("12.02.2024 10:00", "13.02.2024 10:00", 86400),
        ("2/12/24 10:00", "2/13/24 10:00", 86400),
        ("01/02/2024 10:00", "01/02/2024 10:01", 60),
        ("9:59:59", "10:00:01.25", 2.25),
        ("1700000000.000000001", "1700000000.000000004", 3e-9),
        ("1700000000000", "1700000000250", 0.25),
        ("1700000000000000", "1700000000000007", 7e-6),
        ("1700000000000000001", "1700000000000000002", 1e-9),
        ("1.7e9", "1700000003", 3),
        ("-1.5", "2", 3.5),
    ],
)
def test_the_gap_between_two_times_is_exact(read, first, second, gap):
    assert read(column(first, second)).times.tolist() == [0, gap]
    assert read(column(second, first)).times.tolist() == [0, gap]


def test_json_numbers_keep_all_their_digits(read):
    assert read('{"t": 1700000000.000000001}\n{"t": 1700000000.000000004}').times.tolist() == [0, 3e-9]


@pytest.mark.parametrize(("unit", "gap"), [("ns", 3e-9), ("us", 3e-6), ("ms", 0.003), ("min", 180), ("d", 259200)])
def test_the_time_unit_scales_plain_numbers(read, unit, gap):
    assert read(column(1, 4), time_unit=unit).times.tolist() == [0, gap]


@pytest.mark.parametrize(
    "text", [column(0, 90_000_000), column(0, 1_700_000_000), column(45323.5, 45323.75), "time_ms\n0\n250\n"]
)
def test_a_doubtful_unit_is_asked_for(read, refusal, text):
    assert "system.time_unit" in refusal(text)
    assert read(text, time_unit="s").times[1] > 0


def test_day_or_month_first_is_asked_for_when_it_changes_the_gaps(read, refusal):
    text = column("01/02/2024 10:00", "02/02/2024 10:00")
    assert "line 2, column 'time'" in refusal(text)
    assert "system.day_first=true" in refusal(text)
    assert read(text, day_first=True).times.tolist() == [0, 86400]
    assert read(text, day_first=False).times.tolist() == [0, 31 * 86400]


@pytest.mark.parametrize(
    ("header", "settings"), [("Date,Time", {}), ("Tag,Zeit", {"date_column": "tag", "time_column": "zeit"})]
)
def test_date_and_time_may_be_in_two_columns(read, header, settings):
    text = f"{header}\n2024-02-01,23:59:58\n2024-02-02 00:00:00,00:00:01.5\n"
    assert read(text, **settings).times.tolist() == [0, 3.5]


@pytest.mark.parametrize("time", ["2024-02-01 10:00", "36000"])
def test_a_date_column_needs_times_of_day(refusal, time):
    assert "system.date_column" in refusal(f"d,time\n2024-02-01,{time}\n2024-02-02,{time}\n", date_column="d")


@pytest.mark.parametrize(
    "bad",
    ["", "now", "NaT", "2024-02-30 10:00", "2024-02-01 25:00", "2024-02-01 10:61", "2024-02-01 13:00 PM", "10:00"],
)
@pytest.mark.parametrize("row", [0, 2])
def test_a_bad_time_is_named_by_line_and_column(refusal, bad, row):
    cells = ["2024-02-01 10:00", "2024-02-01 10:01"]
    cells.insert(row, bad)
    assert f"line {row + 2}, column 'time'" in refusal(column(*cells))


@pytest.mark.parametrize(
    ("first", "second", "settings", "cause"),
    [
        ("2024-02-01 10:00Z", "2024-02-01 10:01", {}, "time zones"),
        ("2024-03-31 01:59 CET", "2024-03-31 03:01 CEST", {}, "time zones"),
        ("13/02/2024", "02/14/2024", {}, "one order"),
        ("01/02/2024", "13/02/2024", {"day_first": False}, "system.day_first"),
        ("23:59:58", "00:00:01", {}, "system.date_column"),
        ("1", "1e999", {}, "too large"),
    ],
)
def test_times_that_do_not_go_together_are_refused(refusal, first, second, settings, cause):
    message = refusal(column(first, second), **settings)
    assert "line 3" in message
    assert cause in message
