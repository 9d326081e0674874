"""The widgets of the live window: one user's plot, and one surface's pattern."""

import html
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from irsctl.plots.captions import role, user_caption
from irsctl.plots.colours import BEST, FAULT, GREY, READING, colour, state_colours
from irsctl.plots.live.history import History
from irsctl.plots.live.scan_curves import ScanCurves
from irsctl.runs.entries import SurfaceInfo
from irsctl_units.arrays import Reals, States
from irsctl_units.wording import level

_BUCKETS = 800  # about one per pixel
_SMALLEST_SPAN_DB = 2.0
_DOTS_UP_TO = 100


def plain_label(text: str = "", *, bold: bool = False, clipped: bool = False) -> QLabel:
    """Make a label that shows markup as it is. A `clipped` one never widens the window."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setText(text)
    font = label.font()
    font.setBold(bold)
    label.setFont(font)
    if clipped:
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


class UserPlot(QWidget):
    """One user's power over time. Each user has an axis, as receivers differ in unit."""

    def __init__(self, history: History, user: int) -> None:
        super().__init__()
        self._history, self._user = history, user
        start = history.start
        self.name = plain_label(user_caption(start, start.users[user]), bold=True, clipped=True)
        self.levels = plain_label()
        self.plot = pg.PlotWidget(background="w", enableMenu=False)
        self.plot.setMinimumHeight(120)
        self.plot.getPlotItem().layout.setContentsMargins(0, 8, 0, 0)  # room for the top tick's label
        self.plot.hideButtons()
        self.plot.disableAutoRange()
        self.plot.setMouseEnabled(x=history.scan is None, y=False)
        for side in ("left", "bottom"):
            axis = self.plot.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen("#222222")
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1)
        self.plot.getAxis("left").setWidth(64)
        self.plot.setLabel("left", html.escape(f"Power ({start.units[user]})"))  # axis labels are HTML
        if user == len(start.users) - 1:
            self.plot.setLabel("bottom", history.scan.label if history.scan else "Time (s)")
        self.faults = pg.VTickGroup(pen=pg.mkPen(FAULT))
        self.readings = pg.PlotCurveItem(pen=pg.mkPen(READING))
        self.dots = pg.ScatterPlotItem(pen=None, brush=READING, size=5)
        self.best = pg.PlotCurveItem(pen=pg.mkPen(BEST, width=2), stepMode="right")
        self.baseline = pg.InfiniteLine(angle=0, pen=pg.mkPen("#222222", style=Qt.PenStyle.DashLine))
        self.curves = [
            pg.PlotDataItem(pen=colour(index), symbolBrush=colour(index), symbolPen=None, symbolSize=5)
            for index in range(len(history.scan.names) if history.scan else 0)
        ]
        for item in self.curves or (self.faults, self.readings, self.dots, self.best, self.baseline):
            self.plot.addItem(item)

        heading = QHBoxLayout()
        heading.addWidget(self.name, 1)
        heading.addWidget(self.levels)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 8, 0)
        layout.setSpacing(2)
        layout.addLayout(heading)
        layout.addWidget(self.plot, 1)

    def redraw(self, span_s: tuple[float, float], fault_times_s: list[float]) -> None:
        history, user = self._history, self._user
        shown_db = self._draw_scan(history.scan) if history.scan else self._draw_trace(span_s, fault_times_s)
        if len(shown_db):
            margin_db = max(_SMALLEST_SPAN_DB - np.ptp(shown_db), 0) / 2
            self.plot.setYRange(shown_db.min() - margin_db, shown_db.max() + margin_db, padding=0.08)
        best = "lowest" if role(history.start, history.start.users[user]) == "null" else "best"
        values_db = {"now": history.now_db(user), best: history.best_db(user)}
        if not history.scan:
            values_db["baseline"] = history.baseline_db(user)
        unit = history.start.units[user]
        self.levels.setText("     ".join(f"{name} {level(value, unit)}" for name, value in values_db.items()))

    def _draw_trace(self, span_s: tuple[float, float], fault_times_s: list[float]) -> Reals:
        """Draw power against time, and return the levels that must be in view."""
        times_s, power_db, best_db = self._history.trace(self._user, _BUCKETS, span_s)
        baseline_db = self._history.baseline_db(self._user)
        self.readings.setData(times_s, power_db)
        dotted = slice(None if len(times_s) <= _DOTS_UP_TO else 0)
        self.dots.setData(times_s[dotted], power_db[dotted])
        self.best.setData(times_s, best_db, connect="finite")
        self.faults.setXVals(fault_times_s)
        self.baseline.setVisible(baseline_db is not None)
        self.baseline.setValue(baseline_db or 0.0)
        self.plot.setXRange(*span_s, padding=0)
        shown_db = np.concatenate([power_db, best_db, [] if baseline_db is None else [baseline_db]])
        return shown_db[np.isfinite(shown_db)]

    def _draw_scan(self, scan: ScanCurves) -> Reals:
        curves = scan.curves(self._user, _BUCKETS)
        for item, (places, power_db) in zip(self.curves, curves, strict=True):
            item.setData(places, power_db, symbol="o" if len(scan.places) <= _DOTS_UP_TO else None)
        self.plot.setXRange(scan.places.min(), scan.places.max(), padding=0.02)
        return np.concatenate([power_db for _, power_db in curves])


class PatternView(QWidget):
    """A surface as seen from the front, in its true proportions."""

    def __init__(self, info: SurfaceInfo, on_click: Callable[[int, int], None] | None) -> None:
        super().__init__()
        self.states: States | None = None
        self._info, self._on_click = info, on_click
        self._colours = np.array(state_colours(info.bits), dtype=np.uint8)
        if on_click:
            self.setCursor(Qt.CursorShape.PointingHandCursor)

    def aspect(self) -> float:
        """Height over width, within limits that keep a single row or column visible."""
        across_m, down_m = self._info.pitch_m
        return min(max(self._info.rows * down_m / (self._info.columns * across_m), 0.05), 20)

    def board(self) -> QRectF:
        """Return the rectangle in which the elements are drawn."""
        width = min(self.width() - 1, (self.height() - 1) / self.aspect())
        return QRectF(0, 0, width, width * self.aspect())

    def set_states(self, states: States) -> None:
        if self.states is None or not np.array_equal(states, self.states):
            self.states = states
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        board, rows, columns = self.board(), self._info.rows, self._info.columns
        with QPainter(self) as painter:
            if self.states is None:
                painter.fillRect(board, QColor("#eeeeee"))
            else:
                pixels = self._colours[self.states].tobytes()
                image = QImage(pixels, columns, rows, 3 * columns, QImage.Format.Format_RGB888)
                painter.drawImage(board, image)
            if min(board.width() / columns, board.height() / rows) >= 6:
                painter.setPen(QColor("white"))
                across, down = (
                    np.linspace(0, board.width(), columns + 1),
                    np.linspace(0, board.height(), rows + 1),
                )
                painter.drawLines([QLineF(x, 0, x, board.height()) for x in across])
                painter.drawLines([QLineF(0, y, board.width(), y) for y in down])
            painter.setPen(QColor(GREY))
            painter.drawRect(board)

    def _element_at(self, point: QPointF) -> tuple[int, int] | None:
        board, rows, columns = self.board(), self._info.rows, self._info.columns
        row, column = point.y() * rows // board.height(), point.x() * columns // board.width()
        return (int(row), int(column)) if 0 <= row < rows and 0 <= column < columns else None

    def mousePressEvent(self, event: QMouseEvent) -> None:
        element = self._element_at(event.position())
        if self._on_click and element and event.button() == Qt.MouseButton.LeftButton:
            self._on_click(*element)
