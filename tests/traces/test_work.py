import pytest


def log(*work, delimiter=";"):
    return f"time{delimiter}work\n" + "".join(f'{time}{delimiter}"{cell}"\n' for time, cell in enumerate(work))


@pytest.mark.parametrize(
    ("cells", "work"),
    [
        (("1,234", "0,5"), [1.234, 0.5]),
        (("1,234", "0.5"), [1234, 0.5]),
        (("1.234", "1.234,5"), [1234, 1234.5]),
        (("1,234", "1,234,567"), [1234, 1234567]),
        (("1\xa0234,5", "1'000"), [1234.5, 1000]),
        (("12,34,567", "+1.5E3"), [1234567, 1500]),
    ],
)
def test_one_clear_cell_settles_the_decimal_mark(read, cells, work):
    assert read(log(*cells), work_column="work").work.tolist() == work


@pytest.mark.parametrize(
    ("cell", "delimiter", "point", "comma"),
    [
        ("1,234", ",", 1234, 1.234),
        ("1,234", ";", 1234, 1.234),
        ("1.234", ";", 1.234, 1234),
        ("1.234", "\t", 1.234, 1234),
    ],
)
def test_a_doubtful_decimal_mark_is_asked_for(read, refusal, cell, delimiter, point, comma):
    text = log(7, cell, delimiter=delimiter)
    assert "line 3, column 'work'" in refusal(text, work_column="work")
    assert "system.decimal=comma" in refusal(text, work_column="work")
    assert read(text, work_column="work", decimal="point").work.tolist() == [7, point]
    assert read(text, work_column="work", decimal="comma").work.tolist() == [7, comma]


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_three_decimals_alone_raise_no_doubt(read, delimiter):
    assert read(log("7.000", "1.234", delimiter=delimiter), work_column="work").work.tolist() == [7, 1.234]


def test_the_decimal_setting_leaves_json_numbers_alone(read):
    text = '{"t": 0, "work": 1.234}\n{"t": 1, "work": "1,234"}\n'
    assert read(text, work_column="work", decimal="comma").work.tolist() == [1.234, 1.234]


@pytest.mark.parametrize("bad", ["-1", "NaN", "inf", "1e999", "", "12 tokens", "1_000", "2,5"])
def test_bad_work_is_named_by_its_line_in_the_file(refusal, bad):
    text = f'Title\n\ntime;work;note\n9;1.5;"two\nlines"\n\n1;{bad};x\n'
    assert "line 7, column 'work'" in refusal(text, work_column="work")


def test_work_that_is_not_asked_for_is_not_checked(read):
    assert read(log("-1", "oops")).work is None


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("1-02:03:04", 93_784),
        ("1-02:03", 93_780),
        ("100:00:01.5", 360_001.5),
        ("03:04.25", 184.25),
        ("1 day, 2:03:04", 93_784),
        ("1.02:03:04", 93_784),
        ("15ms", 0.015),
        ("250 \xb5s", 0.00025),
        ("1,5 s", 1.5),
        ("1h2m3.5s", 3723.5),
        ("PT1M30S", 90),
    ],
)
def test_a_duration_is_work_in_seconds(read, cell, seconds):
    trace = read(log(0, cell), work_column="work")
    assert (trace.work.tolist(), trace.warnings) == ([0, seconds], ())


@pytest.mark.parametrize("bad", ["15", "5M", "-1s", "1:61:00", "1,234 ms", "", "UNLIMITED"])
def test_a_cell_that_is_no_clear_duration_is_refused(refusal, bad):
    assert "line 3, column 'work'" in refusal(log("1s", bad, "2s"), work_column="work")


@pytest.mark.parametrize(("cell", "seconds"), [("01:30", 90), ("5m", 300)])
def test_a_duration_with_two_meanings_is_warned_of(read, cell, seconds):
    trace = read(log(cell, cell), work_column="work")
    assert trace.work[0] == seconds
    assert "read as minutes" in trace.warnings[0]


def test_guessed_sizes_follow_their_jobs(read):
    text = "time,work,guess\n5,1,2\n2,3,4\n"
    assert read(text, work_column="work", size_column="guess").sizes.tolist() == [4, 2]
    assert read(text, work_column="work", size_column="work").sizes.tolist() == [3, 1]
    assert read(text).sizes is None
