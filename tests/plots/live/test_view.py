"""`live_view`: the window's process, and the terminal view that stands in for it."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from rich.console import Console

import irsctl
from irsctl.bench.controls import Controls
from irsctl.plots.live import view as live
from irsctl.plots.live.history import History
from irsctl.plots.live.terminal_view import screen, show_in_terminal
from irsctl.plots.live.view import explain_exit, live_view
from irsctl.runs.entries import End, Event
from tests.plots.records import HOSTILE, Record

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's displays or its /proc")

# Python runs this in the window's process, where it stands for the person at the screen.
USER = """
import irsctl.plots.live.window as module
from PySide6.QtCore import QPoint, Qt, QTimer
from PySide6.QtTest import QTest

def show(window):
    module.QWidget.show(window)
    QTimer.singleShot(0, lambda: act(window))

def act(window):
    {}

module.RunWindow.show = show
"""


@pytest.fixture(autouse=True)
def _patience(monkeypatch):
    monkeypatch.setattr(live, "_CLOSE_WITHIN_S", 100)  # on a loaded machine


@pytest.fixture
def user_does(tmp_path, monkeypatch):
    def script(*steps):
        (tmp_path / "user").mkdir()
        (tmp_path / "user" / "sitecustomize.py").write_text(USER.format("; ".join(steps)))
        monkeypatch.syspath_prepend(tmp_path / "user")

    return script


@pytest.fixture
def record():
    record = Record()
    record.read(-50, -40, -45)
    return record


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_window_closes_with_the_run_and_leaves_its_last_image(record, capfd):
    Path("calibration.py").write_text("raise SystemExit('a script of the lab, not our package')")
    controls, said = Controls(), []
    with live_view(record.folder, controls, say=said.append):
        record.add(End(2, "finished"))
    assert (record.folder / "live.png").read_bytes().startswith(b"\x89PNG")
    assert (said, capfd.readouterr().out) == ([], "")
    controls.wait()  # raises if it was stopped


def test_a_click_reaches_the_loop_and_closing_the_window_stops_it(record, user_does):
    user_does("QTest.mouseClick(window.patterns[0], Qt.LeftButton, pos=QPoint(60, 5))", "window.close()")
    controls, said = Controls(), []
    with live_view(record.folder, controls, say=said.append, editable=True), pytest.raises(KeyboardInterrupt):
        controls.wait(100)
    assert controls.clicks.get_nowait() == (0, 0, 1)
    assert said == []


def test_a_window_that_dies_while_paused_frees_the_loop_and_hands_over_to_the_terminal(
    record, user_does, mocker
):
    user_does("window.pause_button.click()", "1 / 0")
    controls, said = Controls(), []
    pause = mocker.spy(controls, "pause")
    with live_view(record.folder, controls, say=said.append):
        wait_for(lambda: said)
        controls.wait()
    assert [call.args for call in pause.call_args_list] == [(True,), (False,)]
    assert "ZeroDivisionError" in said[0]
    assert "user1 -45.0 dBm (best -40.0 dBm)" in said[-1]


def test_a_window_that_hangs_does_not_keep_the_script_waiting(record, monkeypatch):
    Path("sitecustomize.py").write_text("import time; time.sleep(1000)")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(live, "_CLOSE_WITHIN_S", 0.2)
    said = []
    with live_view(record.folder, Controls(), say=said.append):
        pass
    assert said == []
    assert not (record.folder / "live.png").exists()


def test_a_qt_abort_does_not_end_the_run(record, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "nosuchplatform")
    controls, said = Controls(), []
    with live_view(record.folder, controls, say=said.append):
        wait_for(lambda: said)
        controls.wait()
    assert "Unset QT_QPA_PLATFORM" in said[0]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@linux_only
def test_the_window_ignores_ctrl_c_and_dies_with_a_killed_parent(record, user_does, tmp_path):
    user_does("import os, pathlib", "pathlib.Path('pid').write_text(str(os.getpid()))")
    code = f"""
import pathlib, sys, time
from irsctl.bench.controls import Controls
from irsctl.plots.live.view import live_view
sys.path.insert(0, {str(tmp_path / "user")!r})
with live_view(pathlib.Path({str(record.folder)!r}), Controls(), say=print):
    time.sleep(200)
"""
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as parent:
        try:
            wait_for(lambda: Path("pid").exists() and Path("pid").read_text())
            window = int(Path("pid").read_text())
            assert os.getpgid(window) != os.getpgid(parent.pid)  # the group that a terminal signals
            assert is_running(window)
        finally:
            parent.send_signal(signal.SIGKILL)
    wait_for(lambda: not is_running(window))


@linux_only
def test_with_no_display_a_log_gets_the_reason_and_plain_lines(record, monkeypatch, capfd):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    said = []
    with live_view(record.folder, Controls(), say=said.append, editable=True):
        record.add(End(2, "finished"))
    assert "no display" in said[0]
    assert "ssh -X" in said[0]
    assert "irsctl apply" in said[1]
    assert said[-1] == "0001-beam (simulated): 3 readings, 2.0 s, finished; user1 -45.0 dBm (best -40.0 dBm)"
    assert capfd.readouterr().out == ""


def test_with_no_qt_it_gives_the_install_command(record, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyqtgraph", None)
    said = []
    with live_view(record.folder, Controls(), say=said.append):
        pass
    assert 'pyqtgraph is not installed. Run: pip install "irsctl[live]"' in said[0]


@pytest.mark.parametrize(
    ("complaints", "cure"),
    [
        (
            'qt.qpa.xcb: could not connect to display :9\nCould not load the Qt platform plugin "xcb"',
            "ssh -X",
        ),
        ('qt.qpa.plugin: Could not load the Qt platform plugin "xcb" in ""', "apt install libxcb-cursor0"),
        ("ImportError: libEGL.so.1: cannot open shared object file", "libegl1"),
        ("ImportError: DLL load failed while importing QtCore", "pip install"),
        ("", "code -9"),
    ],
)
def test_qt_s_last_words_become_a_cure(complaints, cure):
    assert cure in explain_exit(-9, complaints)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp437"])
def test_the_terminal_view_shows_names_as_text_on_any_code_page(encoding):
    record = Record(users=[*HOSTILE, "\x1b[2J"], arguments={}, baseline_db=[-61.0] * 6)
    record.read(-40, -45)
    record.add(Event(1, "fault", "[red]lost[/red]", "users.[bold]"))
    history = History(record.folder)
    history.catch_up()
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    Console(file=stream, width=100).print(screen(history, encoding))
    stream.seek(0)
    text = stream.read()
    rows = [line.split()[:7] for line in text.splitlines()]
    for name in HOSTILE:
        assert [name, "-45.0", "dBm", "-40.0", "dBm", "-61.0", "dBm"] in rows
    assert "[red]lost[/red]" in text
    assert "panel" in text
    assert "\x1b" not in text


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_on_a_terminal_it_redraws_in_place_and_lets_other_lines_through(record, monkeypatch, capsys):
    terminal, ended = Terminal(), threading.Event()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    view = threading.Thread(target=show_in_terminal, args=(History(record.folder), print, ended))
    view.start()
    try:
        wait_for(lambda: "3 readings" in terminal.getvalue())
        print("a word from the loop", file=sys.stderr)
        record.read(-30)
        wait_for(lambda: "4 readings" in terminal.getvalue())
    finally:
        ended.set()
        view.join()
    assert "\x1b[2Ka word from the loop\n" in terminal.getvalue()  # on a cleared line
    assert "\x1b[?25h" in terminal.getvalue()  # the cursor is back
    assert sys.stderr is terminal
    assert capsys.readouterr().out == ""


def test_for_someone_at_a_terminal_the_window_outlives_the_run(record, user_does, monkeypatch):
    user_does(
        "import pathlib",
        "window.timer = QTimer(interval=20)",
        "seen = lambda: pathlib.Path('over').exists() and (pathlib.Path('still').touch(), window.close())",
        "window.timer.timeout.connect(seen)",
        "window.timer.start()",
    )
    monkeypatch.setattr(live, "_someone_watches", lambda: True)
    with live_view(record.folder, Controls(), say=print):
        pass
    Path("over").touch()
    wait_for(Path("still").exists)


def test_a_python_call_can_be_watched():
    summary = irsctl.beam("user2", method="greedy", budget=8, live=True)
    assert (Path(summary["run"]) / "live.png").is_file()
