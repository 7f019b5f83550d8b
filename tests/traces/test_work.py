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
