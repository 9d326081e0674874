"""Saved calibrations: one file for each bench file and frequency."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from irsctl.runs.store import store_folder
from irsctl_calibration.io.atomic import save_text
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import LinkModel

FORMAT, VERSION = "irsctl-calibration", 1

Model = LinkModel | CascadedModel
Setup = dict[str, Any]  # what must be unchanged for a model to hold, under names fit to show a user


def model_to_json(model: Model) -> dict[str, Any]:
    return {"kind": "link" if isinstance(model, LinkModel) else "cascaded", **model.to_json()}


def model_from_json(saved: dict[str, Any]) -> Model:
    return LinkModel.from_json(saved) if saved["kind"] == "link" else CascadedModel.from_json(saved)


@dataclass(frozen=True)
class SavedUser:
    receiver: Setup
    model: dict[str, Any]
    random_mean_db: float
    lag: int | None
    averages: int


@dataclass(frozen=True)
class Calibration:
    run: str
    setup: Setup
    settle_s: float | None
    users: dict[str, SavedUser]
    elements: dict[str, Any] | None = None  # the map of dead and stuck elements

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Calibration":
        if saved["version"] > VERSION:
            raise ValueError(f"it has format {saved['version']}, from a newer irsctl")
        users = {name: SavedUser(**user) for name, user in saved["users"].items()}
        for user in users.values():
            model_from_json(user.model)
        return cls(saved["run"], saved["setup"], saved["settle_s"], users, saved["elements"])


def _path(setup: Setup) -> Path:
    key = hashlib.sha256(json.dumps([setup["bench file"], setup["frequency"]]).encode()).hexdigest()[:12]
    return store_folder() / "calibrations" / f"{key}.json"


def read_calibration(path: Path) -> Calibration:
    return Calibration.from_json(json.loads(path.read_bytes()))


def save_calibration(calibration: Calibration) -> Path:
    path = _path(calibration.setup)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_text(path, json.dumps(calibration.to_json(), allow_nan=False))
    return path


def _differences(saved: Setup, now: Setup) -> Sequence[str]:
    return [key for key in now if saved.get(key) != now[key]]


def find_calibration(setup: Setup, receivers: Mapping[str, Setup]) -> tuple[Calibration | None, str | None]:
    """Return this bench's saved calibration of `receivers`; or None, and why one is not used."""
    path = _path(setup)
    if not path.exists():
        others = sorted(path.parent.glob("*.json"), key=lambda other: other.stat().st_mtime)
        if not others:
            return None, None
        path = others[-1]
    try:
        saved = read_calibration(path)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        return None, f"The saved calibration {path.name} is not used: it cannot be read ({error})."
    differences = _differences(saved.setup, setup) or [
        f"receiver for {name}"
        for name, receiver in receivers.items()
        if name not in saved.users or _differences(saved.users[name].receiver, receiver)
    ]
    if differences:
        return (
            None,
            f"The calibration of run {saved.run} is not used: it was made with another {differences[0]}.",
        )
    return replace(saved, users={name: saved.users[name] for name in receivers}), None
