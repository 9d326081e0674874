"""Running a study, and its results as a table."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl.studies.study import Point, Study
from irsctl.studies.workers import on_cluster, on_cores
from irsctl_calibration.io.csv_writer import write_csv

MAX_TRIALS = 100_000


@dataclass(frozen=True)
class Row:
    panel: str
    curve: str
    x: float
    values: dict[str, float]  # by the summary's column names
    trials: int


@dataclass(frozen=True)
class Results:
    study: Study
    trials: int
    seed: int
    rows: list[Row]

    @property
    def caption(self) -> str:
        return self.study.summary.caption if self.trials > 1 else "no interval; give --trials 2 or more"

    def curves(self, panel: str) -> dict[str, list[Row]]:
        """Return one panel's rows by curve, in order of x."""
        curves = defaultdict(list)
        for row in self.rows:
            if row.panel == panel:
                curves[row.curve].append(row)
        return {label: sorted(rows, key=lambda row: row.x) for label, rows in curves.items()}

    def records(self) -> list[dict[str, object]]:
        """Return each row with its labels and the seed, as the CSV file and the JSON have it."""
        return [
            {
                "panel": panel.title,
                "curve": label,
                "x_label": panel.x_label,
                "x": row.x,
                "y_label": panel.y_label,
            }
            | ({"x_name": panel.x_name(row.x)} if panel.x_names else {})
            | row.values
            | {"trials": row.trials, "seed": self.seed}
            for panel in self.study.panels
            for label, rows in self.curves(panel.title).items()
            for row in rows
        ]

    def save_csv(self, path: Path) -> None:
        records = self.records()
        write_csv(path, list(records[0]), (list(record.values()) for record in records))


def run_study(
    study: Study,
    *,
    trials: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> Results:
    """Run the trials and summarise them. Trial i has the same seed wherever it runs and however many do."""
    trials = study.trials if trials is None else trials
    if not 1 <= trials <= MAX_TRIALS:
        raise ValueError(f"trials is {trials}. Give a number from 1 to {MAX_TRIALS:,}.")
    if scheduler is not None and jobs != 1:
        raise ValueError("jobs is for local cores and scheduler is for a cluster. Give only one of them.")
    seeds = np.random.SeedSequence(seed).spawn(trials)
    outcomes = (
        on_cores(study.trial, seeds, jobs) if scheduler is None else on_cluster(study.trial, seeds, scheduler)
    )
    values: dict[Point, list[float]] = defaultdict(list)
    with closing(outcomes):
        for done, outcome in enumerate(outcomes, start=1):
            for point, value in outcome.items():
                values[point].append(value)
            if progress:
                progress(done, trials)
    summary = study.summary
    rows = [
        Row(panel, curve, x, dict(zip(summary.columns, summary.of(np.array(found)), strict=True)), len(found))
        for (panel, curve, x), found in values.items()
    ]
    return Results(study, trials, seed, rows)
