"""What an agent logs of a problem that comes and goes."""

from edgebp.protocol.problems import Problems


def test_the_log_of_a_flapping_fault_is_short_and_ends_with_the_truth(caplog):
    caplog.set_level("INFO", "edgebp")
    problems = Problems("north")
    problems.clear("meter", "is back")
    assert not caplog.messages
    for second in range(25):
        problems.note("meter", "is gone", second)
        assert problems.recent(second) == ["is gone"]
        problems.clear("meter", "is back")
        assert problems.recent(second) == []
    assert caplog.messages == ["north: is gone", "north: is back"] * 3  # at 0, 10 and 20 s
