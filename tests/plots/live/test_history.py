import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl.plots.live.history import History
from irsctl.plots.live.series import outline
from irsctl.runs.entries import End, Event
from tests.plots.records import Record


def caught_up(record):
    history = History(record.folder)
    assert history.catch_up()
    return history


@given(st.integers(1, 5000), st.integers(1, 50), st.integers(0, 99))
def test_an_outline_is_short_and_keeps_the_ends_and_extremes(count, buckets, seed):
    values = np.random.default_rng(seed).normal(size=count)
    shown = outline(values, buckets)
    assert {0, count - 1, values.argmin(), values.argmax()} <= set(shown)
    assert len(shown) <= 2 * buckets + 2
    assert np.all(np.diff(shown) > 0)


def test_the_baseline_is_the_mean_in_watts_of_random_patterns_else_the_saved_one():
    record = Record(baseline_db=[-70.0])
    record.read(-10)
    history = caught_up(record)
    assert history.baseline_db(0) == -70
    record.read(-50, -60, purpose="random")
    history.catch_up()
    assert history.baseline_db(0) == pytest.approx(10 * np.log10(5.5e-6))


def test_the_best_of_a_null_is_its_lowest():
    record = Record(users=["a", "b"], arguments={"targets": ["a"], "nulls": ["b"]})
    record.read(-50, -40, -60, -45)
    history = caught_up(record)
    assert history.trace(0, 100)[2].tolist() == [-50, -40, -40, -40]
    assert history.trace(1, 100)[2].tolist() == [-50, -50, -60, -60]


def test_a_changed_room_starts_the_best_and_the_baseline_anew():
    record = Record()
    record.read(-30, purpose="random")
    record.add(End(1, "aborted"), Event(1, "restart", "the room has changed"))
    history = caught_up(record)
    assert (history.best_db(0), history.baseline_db(0), history.end) == (None, None, None)
    record.read(-55, -50, purpose="random")
    history.catch_up()
    assert history.trace(0, 100)[2].tolist() == [-30, -55, -50]


def test_a_long_record_read_in_slices_gives_what_one_pass_would():
    power_db = np.random.default_rng(1).normal(-60, 3, 9000)
    record = Record()
    record.read(*power_db)
    history, slices = History(record.folder), 1
    while not history.catch_up(0.0005):
        slices += 1
    assert slices > 1
    _, shown_db, best_db = history.trace(0, 9000)
    assert np.array_equal(shown_db, power_db)
    assert np.array_equal(best_db, np.maximum.accumulate(power_db))
    assert np.array_equal(caught_up(record).trace(0, 9000)[2], best_db)
