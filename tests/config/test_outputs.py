from pathlib import Path

import pytest

from irsctl.config.outputs import check_outputs, mark_written
from irsctl.runs.reader import RECORD
from irsctl.runs.store import new_run_folder
from irsctl_calibration.io.atomic import save_text


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text("mine")
    return Path("log.csv")


def test_an_input_is_refused_under_every_spelling(log):
    Path("sub").mkdir()
    Path("soft.csv").symlink_to(log)
    Path("hard.csv").hardlink_to(log)
    for name in ("log.csv", "sub/../log.csv", log.absolute(), "soft.csv", "hard.csv"):
        with pytest.raises(ValueError, match="an input"):
            check_outputs(Path(name), inputs=[None, "log.csv"])
        with pytest.raises(ValueError, match="an input"):
            check_outputs(None, log, inputs=[name])
    check_outputs(log, Path("new.csv"), inputs=["0xFF" * 500, "zeros"])


def test_a_bench_file_the_files_it_names_and_run_records_are_inputs(log):
    Path("lab").mkdir()
    Path("lab/b.toml").write_text("[surfaces.a]\nwiring = '..\\log.csv'")
    Path("hard.csv").hardlink_to("lab/b.toml")
    record = new_run_folder("beam") / RECORD
    record.write_text("")
    Path("run.csv").hardlink_to(record)
    for name in (log, "hard.csv", "run.csv"):
        with pytest.raises(ValueError, match="an input"):
            check_outputs(Path(name), bench="lab/b.toml")


def test_a_default_name_replaces_only_what_irsctl_wrote_and_nobody_changed(log):
    with pytest.raises(ValueError, match="did not write it"):
        check_outputs(log, default_name=True)
    mark_written(log)
    check_outputs(log, Path("new.csv"), default_name=True)
    log.write_text("MINE")
    with pytest.raises(ValueError, match="changed since"):
        check_outputs(log, default_name=True)


def test_a_locked_file_names_excel_before_the_work_and_after(log, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        with pytest.raises(ValueError, match="Excel"):
            check_outputs(log)
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(ValueError, match=r"log\.csv.*Excel"):
        save_text(log, "new")
    assert log.read_text() == "mine"
    assert not list(Path().glob("*.part"))
