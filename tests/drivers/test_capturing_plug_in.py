"""A receiver that records samples, written from the manual's page on plug-ins with public names only."""

import numpy as np

import irsctl
from irsctl.sim.room import Room
from tests.bench.benches import bench_file
from tests.bench.fakes import register


class Recorder:
    address, unit, room = "recorder", "dBm", None

    def open(self):
        return {}

    def close(self):
        pass

    def read(self):
        return irsctl.Reading(20 * np.log10(abs(self.room.noisy_field("user1"))), notes=("a plug-in",))

    def capture(self, duration_s):
        times_s = np.arange(round(duration_s * 1e6)) / 1e6
        noise = np.random.default_rng(0).standard_normal(2 * len(times_s)).view(complex)
        tone = self.room.fields("user1", times_s, 0.0) * np.exp(2j * np.pi * 1e5 * times_s)
        return irsctl.Capture(tone + noise * np.sqrt(self.room.noise_mw("user1")), 1e6, 3.5e9 - 1e5)


def test_a_plug_in_that_returns_captures_gets_a_beam_from_a_burst(cli, mocker):
    build = Room.__init__

    def stand_in(room, *arguments):
        build(room, *arguments)
        Recorder.room = room

    mocker.patch.object(Room, "__init__", stand_in)
    register(mocker, "receiver", Recorder)
    path = bench_file(user={"driver": "fake", "lag": 0}, room={"scattering": "rich", "snr_db": 30})
    assert cli("beam", "--bench", path, "--target", "user1", "--method", "burst", "--json").json["bursts"]
    assert Recorder.room.true_shortfall_db("user1") < 0.3
