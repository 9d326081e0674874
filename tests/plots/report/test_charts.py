"""What the report's figures hold."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.channel.geometry import planar_response
from irsctl.plots.report import beam_chart, link_charts, reading_charts
from irsctl.plots.report.beam_chart import ANGLES_DEG
from irsctl.plots.report.charts import run_charts
from irsctl.runs.calibrations import model_to_json
from irsctl.runs.entries import Event, Result
from irsctl.runs.reader import read_run
from irsctl_calibration.health.element_map import Health
from irsctl_calibration.model.cascaded import CascadedModel
from irsctl_calibration.model.link import pairs
from tests.plots.records import Record, beam_record, sloped_link, surface


def charts_of(record):
    return {chart.name: chart for chart in run_charts(read_run(record.folder))}


def images(chart):
    return [panel.images[0].get_array() for panel in chart.figure.axes if panel.images]


def test_convergence_shows_readings_best_baseline_verification_and_faults():
    record = Record()
    record.read(-60, -60, purpose="random")
    record.add(Event(1.2, "fault", "lost"))
    record.read(-40, -50)
    record.read(-41, purpose="verify")
    (axes,) = reading_charts.convergence(read_run(record.folder)).figure.axes
    readings, best, baseline, verified = (line.get_xydata() for line in axes.lines)
    assert readings.tolist() == [[1, -60], [2, -60], [3, -40], [4, -50], [5, -41]]
    assert best[:, 1].tolist() == [-60, -60, -40, -40, -40]
    assert baseline[0, 1] == pytest.approx(-60)
    assert verified.tolist() == [[5, -41]]
    assert axes.collections[0].get_segments()[0][0, 0] == 2.5
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Readings", "Power (dBm)")
    assert -62 < axes.get_ylim()[0] < axes.get_ylim()[1] < -38


def test_a_long_monitor_is_drawn_against_time_with_its_dip():
    power_db = np.full(20_000, -50.0)
    power_db[7777] = -80
    record = Record("0001-monitor")
    record.read(*power_db)
    (axes,) = reading_charts.convergence(read_run(record.folder)).figure.axes
    points = axes.lines[0].get_xydata().tolist()
    assert len(points) < 2100
    assert [7778 / 2, -80] in points
    assert axes.get_xlabel() == "Time (s)"


def test_the_maps_show_the_channel_and_nothing_that_power_readings_hide():
    info = surface()
    link = sloped_link(info, across_deg=30, up_deg=0)
    run = read_run(beam_record(info=info, link=link).folder)
    chart = link_charts.channel(run, "user1", link)
    amplitude_db, phase_deg = images(chart)
    assert amplitude_db[1, 2] == pytest.approx(3 * 20 * np.log10(0.97))
    assert phase_deg[2, [0, 1, 3]].tolist() == pytest.approx([0, 90, -90])
    assert "hide its sign" in chart.caption

    # The same readings follow from another common phase, and from a factor moved into the cell.
    turned = sloped_link(info, across_deg=30, up_deg=0, common=np.exp(1j))
    same = replace(turned, gains=turned.gains / 2j, cells=(turned.cells[0] * 2j,))
    other_db, other_deg = images(link_charts.channel(run, "user1", same))
    assert np.allclose(other_db, amplitude_db)
    assert np.allclose(np.exp(1j * np.radians(other_deg)), np.exp(1j * np.radians(phase_deg)))


def test_a_phase_that_is_mostly_doubt_is_left_blank():
    info = surface(bits=2)
    link = sloped_link(info)
    link.spread[7] = 1
    chart = charts_of(beam_record(info=info, link=link))["channel-1"]
    assert np.argwhere(images(chart)[1].mask).tolist() == [[1, 1]]
    assert "sign" not in chart.caption


def test_ganged_blocks_get_one_value_each_and_are_predicted_exactly():
    charts = charts_of(beam_record(info=surface(block=(2, 3))))
    assert images(charts["channel-1"])[0].shape == (2, 2)
    assert images(charts["pattern"])[0].shape == (4, 6)
    search, proof, _ = (line.get_xydata() for line in charts["prediction"].figure.axes[0].lines)
    assert (len(search), len(proof)) == (20, 1)
    assert np.allclose(search[:, 0], search[:, 1])


def test_readings_from_before_the_room_changed_are_not_held_against_the_model():
    record = beam_record()
    record.add(Event(20, "restart", "moved"))
    record.read(-33)
    assert charts_of(record)["prediction"].figure.axes[0].lines[0].get_ydata().tolist() == [-33]


def test_a_tracking_run_s_model_is_held_only_against_the_readings_that_made_it():
    record = beam_record("0001-track")
    result = read_run(record.folder).result
    record.read(-33, -34, -35, purpose="hold")
    record.add(replace(result, summary=result.summary | {"held": 2, "probes": 1}))
    charts = charts_of(record)
    assert len(charts["prediction"].figure.axes[0].lines[0].get_ydata()) == 20
    assert "before tracking" in charts["beam-1"].caption


def test_several_antennas_are_shown_under_each_user_s_own_precoder():
    first, second = (sloped_link(surface(), across_deg, up_deg=0) for across_deg in (30, -30))
    gains = np.stack([first.gains, second.gains], axis=1)
    model = CascadedModel(np.array([1e-4, 2e-4j]), gains, first.cells, first.sizes, 1e-12)
    record = Record(users=["a", "b"], arguments={"targets": ["a", "b"]})
    record.read(-20)  # under no known precoder, so not to be predicted
    for weights in np.array([[1, 0], [0.6, 0.8j]]):
        record.read(model.power_db(np.zeros(24, int), weights), precoder=pairs(weights))
    record.add(Result(2, {"precoder": pairs(np.eye(2))}, dict.fromkeys("ab", model_to_json(model))))
    charts = charts_of(record)
    assert [images(charts[name])[1][0, 1] for name in ("channel-1", "channel-2")] == pytest.approx([90, -90])
    predicted_db, measured_db = charts["prediction"].figure.axes[0].lines[0].get_data()
    assert (len(measured_db), predicted_db) == (2, pytest.approx(measured_db))


def test_a_calibration_maps_the_health_of_each_surface_and_shows_no_pattern():
    record = Record("0001-calibrate", surfaces=[surface(rows=1, columns=2), surface("b", 2, 2)])
    record.read(-50)
    health = Health(np.array([0, 1, 0, 0, 3, 2], np.uint8), np.zeros(6, np.uint8), 1)
    record.add(Result(1, {"elements": health.to_json()}))
    charts = charts_of(record)
    assert list(charts) == ["convergence", "health"]
    assert [grid.tolist() for grid in images(charts["health"])] == [[[0, 1]], [[0, 0], [3, 2]]]


def test_the_beam_is_the_sum_over_elements_of_the_array_response():
    rng, pitch = np.random.default_rng(0), (0.4, 0.7)
    aperture = rng.normal(size=(3, 5)) + 1j * rng.normal(size=(3, 5))
    angles_deg = np.array([-35.0, 0.0, 20.0])
    power = np.empty((3, 3))
    for up, across in np.ndindex(3, 3):
        sine = np.sin(np.radians(angles_deg[across])) / np.cos(np.radians(angles_deg[up]))
        response = planar_response((3, 5), np.degrees(np.arcsin(sine)), angles_deg[up], pitch)
        power[up, across] = abs(response @ aperture.ravel()) ** 2
    assert np.allclose(beam_chart.beam_db(aperture, pitch, angles_deg), 10 * np.log10(power / power.max()))


def peak_deg(chart):
    shape_db = images(chart)[0]
    up, across = np.unravel_index(shape_db.argmax(), shape_db.shape)
    return ANGLES_DEG[across], ANGLES_DEG[up]


def test_a_focused_beam_peaks_at_the_user():
    chart = charts_of(beam_record(info=surface(rows=8, columns=8, bits=2)))["beam-1"]
    assert peak_deg(chart) == pytest.approx((0, 0), abs=1)
    assert "not measured" in chart.caption


def test_with_no_model_a_phase_ramp_steers_by_the_textbook_angle():
    record = Record("0001-monitor", surfaces=[surface(rows=8, columns=8, bits=2)])
    record.read(-50, grids=[np.tile(-np.arange(8) % 4, (8, 1))])
    charts = charts_of(record)
    assert list(charts) == ["convergence", "pattern", "beam"]
    assert peak_deg(charts["beam"]) == (30, 0)


def test_a_comparison_has_a_curve_for_each_run_and_keeps_units_apart():
    records = [Record("0001-beam"), Record("0002-beam"), Record("0003-beam", units=["dBFS"], simulated=False)]
    for record, power_db in zip(records, (-45, -40, -10), strict=True):
        record.read(-60, power_db, -70)
    figure = reading_charts.comparison([read_run(record.folder) for record in records]).figure
    curves = [[line.get_ydata().tolist() for line in panel.lines] for panel in figure.axes]
    assert curves == [[[-60, -45, -45], [-60, -40, -40]], [[-60, -10, -10]]]
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["0001-beam, simulated", "0002-beam, simulated", "0003-beam"]
