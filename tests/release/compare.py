import pytest


def assert_keeps(today, released, where=""):
    """Today's JSON has all of the release's, to within rounding. Its objects may have more keys."""
    if isinstance(released, dict):
        assert released.keys() <= today.keys(), where
        for key, value in released.items():
            assert_keeps(today[key], value, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(today) == len(released), where
        for index, pair in enumerate(zip(today, released, strict=True)):
            assert_keeps(*pair, f"{where}[{index}]")
    elif isinstance(released, float):
        assert today == released or today == pytest.approx(released, rel=1e-9, abs=1e-9), where
    else:
        assert today == released, where
