"""The live window. It reads a `History` and sends the user's wishes as the lines `window_main` lists."""

import html
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtCore import QBuffer, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QColor, QPalette, QPixmap
from PySide6.QtWidgets import (
    QApplication,
    QFileDialog,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from irsctl.plots.captions import event_caption, printable
from irsctl.plots.colours import BEST, FAULT, READING, colour, state_colours
from irsctl.plots.live.history import History
from irsctl.plots.live.window_parts import PatternView, UserPlot, plain_label
from irsctl.runs.entries import Event
from irsctl_calibration.io.atomic import replacing

_REDRAW_S = 0.1
_READ_BUDGET_S = 0.03
_REST_PER_DRAW = 5  # drawing gets a sixth of a core at most, however slow the machine
_FAULT_MARKS = 1000
_SIDE_PIXELS = 280


def save_image(picture: QPixmap, path: Path) -> None:
    buffer = QBuffer()
    picture.save(buffer, "PNG")
    with replacing(path) as stream:
        stream.write(buffer.data().data())


def _key(entries: list[tuple[str, str, str]]) -> QLabel:
    """Make a legend of (colour, symbol, meaning). It is rich text, so escape a user's words."""
    parts = (f'<b style="color:{tint}">{symbol}</b>&nbsp;{meaning}' for tint, symbol, meaning in entries)
    return QLabel(" &nbsp;&nbsp; ".join(parts))


def _state_key(bits: int) -> QLabel:
    colours = state_colours(bits)
    states = range(len(colours)) if bits <= 2 else (0, len(colours) // 2, len(colours) - 1)
    return _key([("", "", "state"), *((QColor(*colours[state]).name(), "■", str(state)) for state in states)])


def _scrolling(layout: QVBoxLayout) -> QScrollArea:
    """Room for any number of users or surfaces."""
    layout.setContentsMargins(0, 0, 0, 0)
    content = QWidget()
    content.setLayout(layout)
    area = QScrollArea(widgetResizable=True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(content)
    return area


class RunWindow(QWidget):
    def __init__(self, history: History, send: Callable[[str], None], editable: bool = False) -> None:
        super().__init__()
        self._history, self._send = history, send
        self._zoom_s: tuple[float, float] | None = None
        self._drawn: object = None
        self._told: Event | None = None
        self._due = 0.0
        self.users = [UserPlot(history, user) for user in range(len(history.start.users))]
        self.patterns = [
            PatternView(info, partial(self._click, surface) if editable else None)
            for surface, info in enumerate(history.start.surfaces)
        ]
        self.progress = plain_label(clipped=True)
        self.message = plain_label(clipped=True)
        self.pause_button = QPushButton("Pause")
        self.stop_button = QPushButton("Stop")
        self.all_button = QPushButton("Show all")
        self.save_button = QPushButton("Save image…")
        self._lay_out(editable)
        self._connect()
        self.redraw()
        self._timer = QTimer(self, singleShot=True)
        self._timer.timeout.connect(self._tick)
        self._timer.start(0)

    def _lay_out(self, editable: bool) -> None:
        self.setWindowTitle(f"irsctl: {self._history.name}")
        self.setPalette(QPalette(QColor("#f0f0f0"), QColor("white")))  # the plots are white on any desktop
        self.resize(1000, min(300 + 130 * max(len(self.users), 1), 760))
        body = QHBoxLayout()
        body.addWidget(self._plots(), 1)
        body.addWidget(self._boards(editable))
        foot = QHBoxLayout()
        symbols = [(READING, "━", "reading"), (BEST, "━", "best so far"), ("#222222", "╍", "baseline")]
        symbols.append((FAULT, "┃", "fault"))
        if scan := self._history.scan:
            names = (html.escape(printable(name)[:32]) for name in scan.names)
            symbols = [(colour(index), "━", name) for index, name in enumerate(names) if name]
        key = _key(symbols)
        key.setWordWrap(scan is not None)
        foot.addWidget(key, int(scan is not None))
        foot.addSpacing(24)
        foot.addWidget(self.message, 1)
        layout = QVBoxLayout(self)
        layout.addLayout(self._top_bar())
        layout.addLayout(body, 1)
        layout.addLayout(foot)

    def _top_bar(self) -> QHBoxLayout:
        bar = QHBoxLayout()
        bar.setSpacing(10)
        bar.addWidget(plain_label(self._history.name, bold=True))
        if self._history.start.simulated:
            badge = plain_label("simulated bench")
            badge.setStyleSheet("background: #fbe07a; color: black; padding: 0 8px; border-radius: 4px")
            bar.addWidget(badge)
        bar.addWidget(self.progress, 1)
        for button in (self.all_button, self.pause_button, self.stop_button, self.save_button):
            button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            bar.addWidget(button)
        return bar

    def _plots(self) -> QScrollArea:
        column = QVBoxLayout()
        for user in self.users:
            column.addWidget(user, 1)
        area = _scrolling(column)
        area.setMinimumWidth(560)
        return area

    def _boards(self, editable: bool) -> QScrollArea:
        column = QVBoxLayout()
        for info, view in zip(self._history.start.surfaces, self.patterns, strict=True):
            caption = f"{printable(info.name)}: {info.rows} x {info.columns}, from the front"
            view.setFixedHeight(min(round(_SIDE_PIXELS * view.aspect()), _SIDE_PIXELS) + 1)
            column.addWidget(plain_label(caption, bold=True, clipped=True))
            column.addWidget(view)
            column.addWidget(_state_key(info.bits))
        if editable:
            column.addWidget(plain_label("Click an element to change its state."))
        column.addStretch()
        area = _scrolling(column)
        area.setFixedWidth(_SIDE_PIXELS)
        return area

    def _connect(self) -> None:
        self.pause_button.setCheckable(True)
        self.pause_button.toggled.connect(self._pause)
        self.stop_button.clicked.connect(self._stop)
        self.all_button.clicked.connect(self.show_all)
        self.save_button.clicked.connect(self._ask_where_to_save)
        for user in self.users:
            view = user.plot.getViewBox()
            view.sigRangeChangedManually.connect(lambda _, view=view: self.zoom(*view.viewRange()[0]))

    def _tick(self) -> None:
        """Read for a moment, draw if it is time, and hand back to Qt, which keeps the buttons alive."""
        caught_up = self._history.catch_up(_READ_BUDGET_S)
        began = time.perf_counter()
        seen = (self._history.count, self._history.last_event, self._history.end)
        if began >= self._due and seen != self._drawn:
            self._drawn = seen
            self.redraw()
            QApplication.processEvents()  # painting is most of the cost, and belongs in the measure
            self._due = began + max(_REDRAW_S, (1 + _REST_PER_DRAW) * (time.perf_counter() - began))
        self._timer.start(round(1000 * _REDRAW_S) if caught_up else 0)

    def redraw(self) -> None:
        history = self._history
        span_s = self._zoom_s or (0.0, max(history.time_s, 0.1) * 1.01)
        faults_s = np.array(history.fault_times_s)
        faults_s = faults_s[(faults_s >= span_s[0]) & (faults_s <= span_s[1])]
        _, distinct = np.unique(faults_s // ((span_s[1] - span_s[0]) / _FAULT_MARKS), return_index=True)
        for user in self.users:
            user.redraw(span_s, faults_s[distinct].tolist())
        for view, states in zip(self.patterns, history.patterns(), strict=False):
            view.set_states(states)
        paused = self.pause_button.isChecked() and not history.end
        self.progress.setText(history.progress() + (", paused" if paused else ""))
        self.all_button.setVisible(self._zoom_s is not None)
        if history.last_event and history.last_event is not self._told:
            self._told = history.last_event
            self.message.setText(event_caption(history.last_event))

    def zoom(self, from_s: float, to_s: float) -> None:
        self._zoom_s = (from_s, to_s)
        self.redraw()

    def show_all(self) -> None:
        self._zoom_s = None
        self.redraw()

    def picture(self) -> QPixmap:
        QApplication.processEvents()  # labels that have just grown must be laid out first
        return self.grab()

    def _click(self, surface: int, row: int, column: int) -> None:
        self._send(f"click {surface} {row} {column}")

    def _pause(self, paused: bool) -> None:
        self._send("pause" if paused else "continue")
        self.pause_button.setText("Continue" if paused else "Pause")
        self.redraw()

    def _stop(self) -> None:
        self._send("stop")
        self.pause_button.setEnabled(False)
        self.stop_button.setEnabled(False)

    def _ask_where_to_save(self) -> None:
        dialog = QFileDialog(self, "Save image", f"{self._history.name}.png", "PNG image (*.png)")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix("png")
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.fileSelected.connect(partial(self._save, self.picture()))
        dialog.open()

    def _save(self, picture: QPixmap, name: str) -> None:
        path = Path(name if name.lower().endswith(".png") else f"{name}.png")
        try:
            save_image(picture, path)
        except (OSError, ValueError) as error:
            self.message.setText(f"Not saved: {error}")
        else:
            self.message.setText(f"Saved {path}")

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()
        self._send("stop")
        event.accept()
