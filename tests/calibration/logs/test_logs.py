from pathlib import Path

import numpy as np
import pytest

from irsctl_calibration.io import tables
from irsctl_calibration.io.array_files import load_arrays, save_arrays
from irsctl_calibration.io.patterns import pattern_to_hex
from irsctl_calibration.logs import log as log_module
from irsctl_calibration.logs.arrays import log_from_arrays
from irsctl_calibration.logs.log import LogOptions
from irsctl_calibration.logs.table import read_log_table

STATES = np.random.default_rng(3).integers(2, size=(12, 48), dtype=np.uint8)
STATES[[1, 5], :4] = 0
HEX = [pattern_to_hex(row, 1)[2:] for row in STATES]
POWER = np.round(-40.25 - 1.5 * np.arange(12), 2)


def text(header="N,pattern,power_dbm", row="{n},0x{hex},{dbm}"):
    def values(n):
        listed = " ".join(map(str, STATES[n]))
        watts = 10 ** (POWER[n] / 10 - 3)
        forms = {
            "comma": str(POWER[n]).replace(".", ","),
            "uw": watts * 1e6,
            "mw": watts * 1e3,
            "w": watts,
            "amplitude": 10 ** (POWER[n] / 20),
            "half": n % 2,
        }
        forms |= {"listed": listed, "bits": listed.replace(" ", ""), "cells": listed.replace(" ", ",")}
        return forms | {"n": n + 1, "hex": HEX[n], "dbm": POWER[n], "number": hex(int(HEX[n], 16))}

    return "\n".join(filter(None, [header, *(row.format(**values(n)) for n in range(12))])) + "\n"


def read(content, encoding="utf-8", **options):
    Path("log.csv").write_text(content, encoding=encoding)
    return read_log_table(Path("log.csv"), LogOptions(**{"shape": (6, 8)} | options))


def assert_clean(log, rows=slice(None)):
    np.testing.assert_array_equal(log.states, STATES[rows])
    np.testing.assert_allclose(log.power_db, POWER[rows])


FORMS = {
    "clean": text(),
    "semicolons": text("N; Pattern; Power; Rx Angle", "{n};0x{hex};{comma};30,5;"),
    "tabs": text("Power [dBm]\tPATTERN", "{comma}\t!0X{hex}"),
    "spaces": text("Pattern   Power [dBm]", "#0X{hex}   {dbm}"),
    "savetxt": text("# pattern power_dbm", "{hex} {dbm}"),
    "quoted decimal commas": text('"pattern","power"', '"{hex}","{comma}"'),
    "trailing separator": text(row="{n},0x{hex},{dbm},"),
    "milliwatts": text("pattern,power (mW)", "{hex},{mw}"),
    "watts": text("#,config,P_rx/W,rssi_w", "{n},{hex},1,{w}"),
    "unit in each cell": text("pattern;power", "{hex};{comma} dBm"),
    "unit row": text("pattern,power\n,mW", "{hex},{mw}"),
    "titles": "Pattern, power\nRows,6,Columns,8\n\n# by Zoë; on 30.04.2025\n" + text(),
    "joined files": text().replace("\n3,", "\n\ufeffN,pattern,power_dbm\n3,"),
    "separator hint": "sep=;\n" + text("pattern;power", "{hex};{comma}"),
    "empty rows": text(row="\n,,\n{n},0x{hex},{dbm}\n# pause"),
    "other columns": text(
        "Tx power (dBm),Pattern ID,pattern,Rx power (dBm),note", '0,{n},{hex},{dbm},"a;b, c"'
    ),
    "two units": text("pattern,power_dbm,power_mw", "{hex},{dbm},{mw}"),
    "note over two lines": text("pattern,note,power", '{hex},"door\nopen",{dbm}'),
    "stray quotes": text("pattern,power,note", '{hex},{dbm},"horn'),
    "kept from a spreadsheet": text("pattern,power", '="{hex}",{dbm}'),
    "unusual pattern heading": text("Einstellung;Pegel [dBm]", "0x{hex};{comma}"),
    "binary digits": text("pattern,power", "{bits},{dbm}"),
    "list of states": text("states,power", "[{listed}],{dbm}"),
    "a column for each element": text("power," + ",".join(f"e{n}" for n in range(48)), "{dbm},{cells}"),
    "semicolon in a cell": text("aim az ; el,pattern,power [dBm]", "{n} ; 0,0x{hex},{dbm}"),
    "comma in a cell": text("aim az, el;pattern;power [dBm]", "{n}, 0;0x{hex};{comma}"),
    "list between commas": text("states,power", "[{cells}],{dbm}"),
    "linear magnitude": text("pattern,|S21| [linear]", "{hex},{amplitude}"),
    "no leading zeros": text("pattern,power", "{number},{dbm}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    log = read(FORMS[form])
    assert_clean(log)
    assert log.dropped == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding):
    assert_clean(read(text("Pattern;Winkel [°];Power [µW]", "{hex};1;{uw}"), encoding))


@pytest.mark.parametrize(
    ("content", "message", "flags"),
    [
        (text(""), "line 1: there is no header.*--power-column 3 --unit dBm", {"power_column": "3"}),
        (
            "Lab 2\n" + text("pattern,power", "{hex},{mw}"),
            "line 2: the powers have no unit.*--unit",
            {"unit": "mW"},
        ),
        (text("pattern,power [V]", "{hex},{dbm}"), "line 1: 'v' is no known unit.*--unit", {"unit": "dBm"}),
        (
            text("pattern,power a,power b", "{hex},-3,{dbm}"),
            "line 1: .*--power-column or --user",
            {"user": "b"},
        ),
        (text("pattern,x,y", "{hex},-3,{dbm}"), "line 1: .*--power-column", {"power_column": "Y"}),
        (
            text("a,b,power", "0x" + "0" * 12 + ",{hex},{dbm}"),
            "line 1: .*--pattern-column",
            {"pattern_column": "b"},
        ),
    ],
)
def test_an_ambiguity_names_the_line_and_the_flag_that_settles_it(content, message, flags):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_clean(read(content, **flags))


@pytest.mark.parametrize(
    ("damaged", "cause"), [("1.1E+63", "spreadsheet"), ("1,1E+63", "spreadsheet"), ("0x12", "2 hex")]
)
def test_a_damaged_pattern_stops_the_fit_unless_told_otherwise(damaged, cause):
    content = text("pattern;power", "{hex};{dbm}").replace(HEX[2], damaged)
    with pytest.raises(ValueError, match=f"line 4: .*{cause}.*--skip-bad-rows"):
        read(content)
    log = read(content, skip_bad_rows=True)
    assert_clean(log, np.arange(12) != 2)
    assert log.notes == ("Dropped 1 row with a missing or damaged pattern (line 4).",)


def test_rows_without_a_reading_are_counted_aloud():
    content = text()
    for row, value in {0: "", 3: "NaN", 4: "9.91E37", 7: "timeout", 8: "-inf"}.items():
        content = content.replace(str(POWER[row]), value)
    log = read(content + "13,0x12")
    assert_clean(log, [1, 2, 5, 6, 9, 10, 11])
    assert (log.dropped, log.notes) == (
        6,
        ("Dropped 6 rows with no usable power (lines 2, 5, 6, 9, 10, ...).", "Column not used: N."),
    )


def test_a_log_of_several_set_ups_is_refused_until_one_is_chosen():
    content = text("pattern;power;Rx Angle", "{hex};{dbm};{half},0")
    with pytest.raises(ValueError, match='--where "Rx Angle=0,0"'):
        read(content)
    log = read(content, where=("rx angle=1",))
    assert_clean(log, slice(1, None, 2))
    assert log.notes == ("Kept the 6 of 12 rows with Rx Angle=1.",)
    assert_clean(read(content, where=("rx angle=any",)))
    assert_clean(read(text("user,pattern,power", "u{half},{hex},{dbm}"), user="u0"), slice(0, None, 2))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(row="{n},0x{hex},{comma}"), {}, "line 2: 4 cells stand under 3 headings"),
        (text() + text("N,pattern,power_mw"), {}, "line 14: a different header"),
        (text(), {"shape": (4, 6)}, "line 2: .*Give --bits 2"),
        (text(), {"shape": (16, 16)}, "12 hex digits, but 16 x 16 elements of 1 bit take 64"),
        (text(), {"shape": None}, "--shape 16x16"),
        (text(), {"power_column": "powr_dbm"}, "Did you mean 'power_dbm'"),
        (text(), {"where": ("N=99",)}, "no row has '99'"),
        (text(), {"unit": "volts"}, "unknown unit"),
        (text(), {"user": "user2"}, "unknown user"),
        (text("pattern,power_mw", "{hex},{dbm}"), {}, "negative"),
        (text("pattern,power", "{hex},nan"), {}, "log.csv"),
        ("pattern,power\n", {}, "no table"),
        ("", {}, "no table"),
    ],
)
def test_bad_logs(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="limit of 1,000,000 rows"):
        read(text() + "\n" * (tables.MAX_ROWS + 1000))
    monkeypatch.setattr(log_module, "MAX_LOGGED_STATES", 480)
    with pytest.raises(ValueError, match="Keep at most 10 rows"):
        read(text())


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "patterns", [STATES, STATES.T * 1.0, STATES.reshape(12, 6, 8), STATES.T.reshape(6, 8, 12), np.array(HEX)]
)
def test_logs_in_array_files(suffix, patterns):
    path = Path(f"log.{suffix}")
    save_arrays(path, {"patterns": patterns, "power_mw": 10 ** (POWER / 10), "time_s": np.arange(12)})
    log = log_from_arrays(load_arrays(path), path, LogOptions(shape=(6, 8)))
    assert_clean(log)
    assert log.unit == "dBm"
