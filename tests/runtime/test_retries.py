from edgebp.runtime.retries import Retries


def minutes(*held_s):
    retries = Retries()
    return [retries.stand_down_s(held_s=each) / 60 for each in held_s]


def test_it_stands_down_after_two_brief_connections_and_for_longer_each_time():
    assert minutes(9000, 30, 30, 30, 30, 30, 30, 30) == [0, 0, 5, 10, 20, 40, 60, 60]


def test_a_connection_that_lasts_clears_the_record():
    assert minutes(30, 30, 9000, 30, 30) == [0, 5, 0, 0, 5]


def test_a_station_that_goes_out_of_reach_was_rebooting_but_not_for_ever():
    assert minutes(*[30, None] * 6) == [0] * 10 + [5, 0]
