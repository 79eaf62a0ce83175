import pytest

from edgebp.errors import InputError
from edgebp.formats.settings import Section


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
    with pytest.raises(InputError, match=hint):
        Section.read(path, ["grid", "std"], version=1).grid()
