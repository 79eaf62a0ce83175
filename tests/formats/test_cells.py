import pytest

from edgebp.errors import InputError
from edgebp.formats.tables.cells import Numbers


def read(cell, delimiter=",", others=()):
    return Numbers(delimiter, lambda: [cell, *others]).read(cell)


@pytest.mark.parametrize(
    "cell",
    [
        *("-1234.5", "-1234,5", "−1234.5", "\u20131234,5", "-1.2345e3", "-1,2345E+03"),
        *("-1,234.5", "-1.234,5", "-1 234,5", "-1\u202f234,5", "-1'234.5", "-1234.500"),
        *("(1234.5)", "1234.5-", "'-1234.5", "-1234.5 # checked", "-\uff11234\uff0e5"),
    ],
)
def test_numbers_that_show_their_notation(cell):
    assert read(cell) == -1234.5


@pytest.mark.parametrize(
    "cell", ["1.2.3", "12,34,5", "1_0", "5 kW", "5%", "10²", "1 2", "-", "(-5)", "1,234,5"]
)
def test_not_numbers(cell):
    assert read(cell) is None


@pytest.mark.parametrize(
    ("cell", "delimiter", "others", "expected"),
    [
        ("1.234", ",", [], 1.234),
        ("1.234", "\t", [], 1.234),
        ("1,234", ";", [], 1.234),
        ("0.234", ";", [], 0.234),
        ("1.234", ";", ["0.5"], 1.234),
        ("1,234", "\t", ["0,5"], 1.234),
        ("1,234", ",", ["0.5"], 1234),
        ("1.234", ";", ["2.345,6"], 1234),
        ("1,234", ";", ["1,000,000"], 1234),
    ],
)
def test_the_file_settles_three_digits_after_a_mark(cell, delimiter, others, expected):
    assert read(cell, delimiter, others) == expected


@pytest.mark.parametrize(
    ("cell", "delimiter", "others"),
    [
        ("1,234", ",", []),
        ("1,234", "\t", []),
        ("1.234", ";", []),
        ("1.234", ";", ["0,5"]),
        ("1,234", ";", ["0.5"]),
        ("1.234", "\t", ["0,5", "0.5"]),
    ],
)
def test_what_the_file_does_not_settle_is_refused(cell, delimiter, others):
    with pytest.raises(InputError, match=f"'{cell}' is ambiguous.*write 1234 or {cell}0"):
        read(cell, delimiter, others)
