import numpy as np
import pytest

from irsctl.studies.cell import STUDY
from irsctl.studies.results import run_study
from irsctl_calibration.cells.cell import loss_db
from irsctl_calibration.cells.examples import EXAMPLES


def test_the_true_table_gains_and_the_gain_grows_with_the_error():
    results = run_study(STUDY, trials=4)
    power, rate = (
        {
            label: np.array([row.values["mean"] for row in rows])
            for label, rows in results.curves(p.title).items()
        }
        for p in STUDY.panels
    )
    gain_db = power["true table"] - power["assumed ideal"]
    assert gain_db[0] == pytest.approx(0, abs=1e-9)
    assert np.all(np.diff(gain_db) > 0)
    expected_db = loss_db(EXAMPLES["lossy-2bit"].cell.reflection(1e9))
    assert -power["true table"][4] == pytest.approx(expected_db, abs=0.4)
    assert rate["ideal cell"].mean() > rate["true table"].mean() > rate["assumed ideal"].mean()
