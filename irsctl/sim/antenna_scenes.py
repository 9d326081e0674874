"""Rooms with several transmit antennas and surfaces."""

from irsctl.sim.scenes import Conditions, Scene
from irsctl.solvers.slot.problem import Downlink


class AntennaScene(Scene):
    """Square panels side by side on a wall. A random pattern has `snr_db` from any one antenna."""

    def __init__(
        self,
        seed: int,
        *,
        rich: bool = False,
        bits: tuple[int, ...] = (1, 1),
        side: int = 8,
        antennas: int = 4,
        users: int = 2,
        snr_db: float = 20.0,
        coherent: bool = False,
    ) -> None:
        conditions = Conditions(
            "rich" if rich else "line-of-sight",
            (side, side),
            bits[0],
            more_bits=bits[1:],
            users=users,
            antennas=antennas,
            snr_db=snr_db,
            coherent=coherent,
            controls_carrier=True,
        )
        super().__init__(conditions, seed)

    def downlink(self) -> Downlink:
        """Return the true channel, as the sum-rate solvers take it."""
        gains = [model.gains for model in self.true_models()]
        return Downlink.from_cascade(self.truth.direct, gains, noise=self.noise_power)
