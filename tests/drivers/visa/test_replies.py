"""The parsers of instruments' replies."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl_drivers.visa.replies import (
    FLOOR_DBM,
    parse_error,
    parse_flag,
    parse_identity,
    parse_number,
    parse_reading,
)
from tests.drivers.visa.fuzz_replies import check, fuzz

parts = st.floats(-10, 10)


@given(st.floats(-1e30, 1e30), st.sampled_from(["{!r}", "{:+.17E}", " {:.17e}\r"]))
def test_numbers_round_trip(value, form):
    assert parse_number(form.format(value)) == value


@given(st.floats(-119, 50))
def test_watts_and_dbm_agree(power_dbm):
    assert parse_reading(f"{10 ** (power_dbm / 10 - 3):E}", "watts").power_db == pytest.approx(
        power_dbm, abs=1e-4
    )


@given(st.floats(-1e-3, 0))
def test_watts_of_zero_or_less_read_as_the_floor(watts):
    assert parse_reading(repr(watts), "watts").power_db == FLOOR_DBM


@given(st.lists(st.tuples(parts, parts), min_size=1))
def test_points_are_averaged_in_power(points):
    reading = parse_reading(",".join(f"{real!r},{imag!r}" for real, imag in points), "complex")
    power = sum(abs(complex(*point)) ** 2 for point in points) / len(points)
    assert reading.power_db == pytest.approx(10 * math.log10(max(power, 1e-30)), abs=0.05)
    assert math.isfinite(reading.power_db)


@pytest.mark.parametrize("reply", ["dbm", "watts", "complex"])
@pytest.mark.parametrize(
    "text",
    [
        "9.91E37",
        "+9.90000000E+037",
        "-9.9e37",
        "1,9.91E37",
        "nan",
        "inf",
        "",
        "1_0",
        "-4,x,6",
        '0,"No error"',
    ],
)
def test_what_is_no_measurement_is_refused(text, reply):
    with pytest.raises(ValueError):
        parse_reading(text, reply)


def test_a_level_in_dbm_is_not_taken_for_negative_watts():
    with pytest.raises(ValueError, match="unit"):
        parse_reading("-47.2", "watts")


def test_errors_flags_and_identities_are_told_from_measurements():
    entries = ['+0,"No error"', "0, No error", "No error", "0", '-222,"Data out of range;FREQ 1,2"']
    assert [parse_error(entry) for entry in entries] == [0, 0, 0, 0, -222]
    assert [parse_flag(flag) for flag in ("+1", "0", "ON", "off")] == [True, False, True, False]
    assert parse_identity("Maker, M1,7,1.0,extra")["firmware"] == "1.0,extra"
    for parse in (parse_error, parse_flag, parse_identity):
        for measurement in ("-47.5", "0,0.5"):
            with pytest.raises(ValueError):
                parse(measurement)


@given(st.text())
def test_any_text_gives_a_sound_value_or_a_value_error(text):
    check(text)


def test_a_short_fuzzing_run_finds_no_unsound_value():
    fuzz(10_000)
