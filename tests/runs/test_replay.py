from irsctl.runs.entries import Measured
from irsctl.runs.replay import Replay

RECORD = [
    Measured(0, purpose, [pattern], [float(index)])
    for index, (purpose, pattern) in enumerate(
        [("noise", "0"), ("zeros", "0"), ("random", "1"), ("search", "2"), ("check", "3"), ("verify", "2")]
    )
]


def answers(*probes):
    replay = Replay(RECORD)
    found = [replay.take(purpose, [pattern], None) for purpose, pattern in probes]
    return [reading and int(reading.power_db[0]) for reading in found]


def test_the_same_search_gets_the_record_in_order_and_then_nothing():
    probes = [(reading.purpose, reading.patterns[0]) for reading in RECORD]
    assert answers(*probes, ("search", "2")) == [0, 1, 2, 3, 4, 5, None]


def test_another_search_uses_every_reading_of_a_pattern_but_never_the_noise():
    assert answers(*[("random", "9")] * 6) == [1, 2, 3, 4, 5, None]


def test_a_reading_that_is_reported_is_never_one_of_another_pattern_or_purpose():
    probes = [
        ("verify", "1"),
        ("burst", "0"),
        ("zeros", "0"),
        ("verify", "2"),
        ("verify", "2"),
        ("noise", "7"),
    ]
    assert answers(*probes) == [None, None, 1, 5, None, 0]
    assert Replay(RECORD).take("verify", ["2"], [[1.0, 0.0]]) is None
