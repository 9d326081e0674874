"""The real window, drawn offscreen."""

import time
from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QColor, QImage, QTextDocument, QWheelEvent
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QFileDialog, QLabel

from irsctl.plots.colours import FAULT, state_colours
from irsctl.plots.live.history import History
from irsctl.plots.live.window import RunWindow
from irsctl.runs.entries import End, Event, Measured
from tests.plots.records import HOSTILE, Record, surface

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def sent():
    return []


@pytest.fixture
def show(sent):
    application = QApplication.instance() or QApplication([])
    windows = []

    def opened(record, editable=False):
        history = History(record.folder)
        history.catch_up()
        windows.append(RunWindow(history, sent.append, editable))
        windows[-1].show()
        application.processEvents()
        return windows[-1]

    yield opened
    for window in windows:
        window.close()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        QTest.qWait(20)


def visible_texts(window):
    """What the labels show, once Qt has interpreted any that it takes for rich text."""
    texts = []
    for label in window.findChildren(QLabel):
        document = QTextDocument()
        plain = label.textFormat() == Qt.TextFormat.PlainText
        (document.setPlainText if plain else document.setHtml)(label.text())
        texts.append(document.toPlainText())
    return texts


def centre_of(view, row, column):
    rows, columns = view.states.shape
    board = view.board()
    return QPoint(int((column + 0.5) * board.width() / columns), int((row + 0.5) * board.height() / rows))


def test_it_plots_each_user_as_the_record_grows(show):
    record = Record(users=["a", "b"], units=["dBm", "dBFS"])
    window = show(record)
    assert not window.users[0].baseline.isVisible()
    record.read([-60, -20], [-60, -20], purpose="random")
    record.read([-45, -30], [-50, -10])
    record.add(End(2.0, "finished"))
    wait_for(lambda: "finished" in window.progress.text())
    first, second = window.users
    assert [values.tolist() for values in first.readings.getData()] == [
        [0.5, 1, 1.5, 2],
        [-60, -60, -45, -50],
    ]
    assert first.best.getData()[1].tolist() == [-60, -60, -45, -45]
    assert second.readings.getData()[1].tolist() == [-20, -20, -30, -10]
    assert [user.baseline.value() for user in window.users] == pytest.approx([-60, -20])
    assert first.baseline.isVisible()
    assert [user.plot.getAxis("left").labelText for user in window.users] == ["Power (dBm)", "Power (dBFS)"]
    assert "now -50.0 dBm" in first.levels.text()
    (from_s, to_s), (low_db, high_db) = first.plot.viewRange()
    assert from_s <= 0.5 < 2 <= to_s
    assert low_db < -60 < -45 < high_db


def test_a_fault_is_marked_at_its_time_and_named(show):
    record = Record()
    record.read(*[-50] * 10)
    record.add(Event(2.2, "fault", "no answer", "surfaces.panel"))
    window = show(record)
    plot = window.users[0].plot
    image = plot.grab().toImage()
    marked = [x for x in range(image.width()) if image.pixelColor(x, 30) == QColor(FAULT)]
    assert [plot.getViewBox().mapSceneToView(QPointF(x, 30)).x() for x in marked] == pytest.approx(
        [2.2], abs=0.02
    )
    assert "fault of surfaces.panel at 2.2 s: no answer" in visible_texts(window)


def test_each_surface_shows_its_newest_pattern_the_right_way_up(show):
    record = Record(surfaces=[surface(), surface("second", 2, 3, bits=2)])
    grids = [np.triu(np.ones((4, 6), int)), np.array([[0, 1, 2], [3, 3, 0]])]
    record.read(-50)
    record.read(-50, grids=grids)
    for view, grid, bits in zip(show(record).patterns, grids, (1, 2), strict=True):
        image = view.grab().toImage()
        for (row, column), state in np.ndenumerate(grid):
            assert image.pixelColor(centre_of(view, row, column)) == QColor(*state_colours(bits)[state])


@pytest.mark.parametrize(("editable", "expected"), [(True, ["click 1 0 2"]), (False, [])])
def test_a_click_names_the_element_only_when_editable(show, sent, editable, expected):
    record = Record(surfaces=[surface(), surface("second", 6, 3)])
    record.read(-50)
    view = show(record, editable).patterns[1]
    QTest.mouseClick(view, LEFT, pos=centre_of(view, 0, 2))
    QTest.mouseClick(view, LEFT, pos=QPoint(view.width() - 2, 5))  # beside the board
    assert sent == expected


def test_pause_stop_and_closing(show, sent):
    window = show(Record())
    QTest.mouseClick(window.pause_button, LEFT)
    assert window.progress.text().endswith("paused")
    QTest.mouseClick(window.pause_button, LEFT)
    QTest.mouseClick(window.stop_button, LEFT)
    window.close()
    assert sent == ["pause", "continue", "stop", "stop"]


def test_saving_an_image_and_failing_to(show):
    window = show(Record())
    QTest.mouseClick(window.save_button, LEFT)
    dialog = window.findChild(QFileDialog)
    dialog.fileSelected.emit("missing/plot.png")
    assert "Not saved" in window.message.text()
    dialog.selectFile(str(Path("plot").absolute()))
    dialog.accept()
    assert QImage("plot.png").size() == window.size()


@pytest.mark.parametrize("simulated", [True, False])
def test_it_says_when_the_bench_is_simulated(show, simulated):
    assert ("simulated bench" in visible_texts(show(Record(simulated=simulated)))) == simulated


def test_names_stay_text(show):
    surfaces = [surface("<i>panel</i>")]
    record = Record(users=HOSTILE, surfaces=surfaces, units=["<b>dB"] * 5, arguments={})
    record.read(-50)
    record.add(Event(1, "note", "<b>loud</b>"))
    window = show(record)
    texts = visible_texts(window)
    assert {*HOSTILE, "note at 1.0 s: <b>loud</b>", "<i>panel</i>: 4 x 6, from the front"} <= set(texts)
    assert window.users[0].plot.getAxis("left").label.toPlainText().strip() == "Power (<b>dB)"


def test_a_long_run_is_thinned_without_losing_a_dip_and_zooming_brings_back_the_detail(show):
    power_db = np.random.default_rng(0).normal(-50, 1, 20_000)
    power_db[12_345] = -90
    record = Record(users=["a", "b"])
    record.read(*power_db)
    window = show(record)
    first, second = window.users
    assert len(first.readings.getData()[0]) < 2000
    assert first.readings.getData()[1].min() == -90

    middle, keys = QPointF(first.plot.rect().center()), Qt.KeyboardModifier.NoModifier
    turn = (QPoint(), QPoint(0, 1600), Qt.MouseButton.NoButton, keys, Qt.ScrollPhase.NoScrollPhase, False)
    QApplication.sendEvent(first.plot.viewport(), QWheelEvent(middle, middle, *turn))
    assert set(np.diff(second.readings.getData()[0])) == {0.5}
    QTest.mouseClick(window.all_button, LEFT)
    assert second.readings.getData()[0][[0, -1]].tolist() == [0.5, 10_000]


def test_a_scan_is_drawn_against_its_angle_with_the_time_left(show):
    plan = {"patterns": [["000000"]], "labels": [HOSTILE[0]], "azimuths": "-10:20:10", "frequencies": None}
    record = Record("0001-scan", arguments=plan)
    record.add(
        *(Measured(2.0 * point, "scan", ["000000"], [-50.0 + point], point=point) for point in range(3))
    )
    window = show(record)
    assert np.array(window.users[0].curves[0].getData()).tolist() == [[-10, 0, 10], [-50, -49, -48]]
    assert "about 2.0 s left" in window.progress.text()
    assert any(HOSTILE[0] in text for text in visible_texts(window))
