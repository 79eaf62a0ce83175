import pytest

from edgebp.errors import InputError
from edgebp.formats.settings import Section, SettingsFile


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'grid = "C:\Users\grid.m"', "write the path with /"),
        (r'grid = "data\north.m"', "write the path with /"),
        ("grid = \u201cieee14\u201d", "curly quotes"),
        ('grid\u00a0= "ieee14"', "non-breaking"),
        ("std = 1,5", "decimal point"),
        ("```toml", "backticks"),
    ],
)
@pytest.mark.parametrize("ending", ["", "\n"])
def test_common_slips_come_with_their_remedy(tmp_path, line, hint, ending):
    path = tmp_path / "agent.toml"
    path.write_text(f"version = 1\n{line}{ending}", encoding="utf-8")
    with pytest.raises(InputError, match=hint), SettingsFile(path, ["grid"], version=1) as file:
        file.grid()


@pytest.fixture
def settings(tmp_path):
    def written(text, keys=None):
        (tmp_path / "f.toml").write_text(text)
        return SettingsFile(tmp_path / "f.toml", keys, version=1)

    return written


def causes(settings, read):
    with pytest.raises(InputError) as caught, settings as file:
        read(file)
    return [line.removeprefix(f"{settings.path}: ") for line in str(caught.value).splitlines()]


def test_outside_a_block_a_fault_is_raised_at_once(settings, tmp_path):
    with settings("a = 1") as file:
        inner = file.section("b", None)
    for section in file, inner, Section(tmp_path, "", {}, None):
        with pytest.raises(InputError, match="c: missing"):
            section.require("c")


def test_a_file_is_refused_each_time_that_it_is_read(settings):
    faulty = settings("a = 1", ["b"])
    for _ in range(2):
        assert causes(faulty, lambda _: None) == ["a: unknown key (the keys are version, b)"]


def test_a_default_causes_no_traceback_but_a_bug_is_not_hidden(settings):
    def read(file):
        return 1 / file.integer("a", 0)

    assert causes(settings("a = true"), read) == ["a: must be a whole number, not True"]
    with pytest.raises(ZeroDivisionError), settings("a = 0") as file:
        read(file)


@pytest.mark.parametrize(("count", "last"), [(20, "k19: missing"), (21, "and 1 more")])
def test_faults_are_bounded(settings, count, last):
    lines = causes(settings(""), lambda file: file.require(*(f"k{n}" for n in range(count))))
    assert (len(lines), lines[-1]) == (count, last)


def test_what_another_file_left_out_is_counted(settings):
    def read(file):
        file.require("a")
        with file.blaming("grid"):
            raise InputError("\n".join([*(f"g.m:{n}: bad" for n in range(20)), "g.m: and 7 more"]))

    assert causes(settings(""), read)[19:] == ["grid: g.m:18: bad", "and 8 more"]


@pytest.mark.parametrize("value", ['{password = "sesame"}', '["mqtt://me:sesame@hub"]'])
def test_a_value_of_the_wrong_type_gives_no_secret_away(settings, value):
    (line,) = causes(settings(f"a = {value}"), lambda file: list(file.sections("a", None)))
    assert "sesame" not in line
