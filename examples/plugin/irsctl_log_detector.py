"""A receiver plug-in: a logarithmic RF detector, read by a microcontroller behind a TCP port.

The device answers the line "ID?" with "LOGDET <serial number>", and "V?" with a fresh voltage.

    [users.user1]
    driver = "log-detector"
    host = "192.168.1.30"
    slope_mv_per_db = -24.5
"""

import socket

from irsctl import DeviceError, Reading, SetupError

_SUPPLY_V = 5.0


class LogDetector:
    unit = "dBm"

    # Keyword-only arguments are the keys in the bench file. irsctl fills in frequency_hz.
    def __init__(
        self,
        *,
        frequency_hz: float,
        host: str,
        port: int = 5000,
        slope_mv_per_db: float = -25.0,
        intercept_dbm: float = 20.0,
    ) -> None:
        if frequency_hz > 8e9:
            raise ValueError("The detector works up to 8 GHz. Lower frequency_hz.")
        if slope_mv_per_db == 0:
            raise ValueError("slope_mv_per_db cannot be 0. Take it from the detector's data sheet.")
        self.address = f"{host}:{port}"  # irsctl lets one program at a time hold an address
        self._server = (host, port)
        self._slope_v_per_db = slope_mv_per_db / 1000
        self._intercept_dbm = intercept_dbm
        self._socket: socket.socket | None = None

    def open(self) -> dict[str, str]:
        try:
            self._socket = socket.create_connection(self._server, timeout=2)
        except OSError as error:
            raise DeviceError(f"No detector answers at {self.address} ({error}). Check its cable.") from error
        model, _, serial = self._ask("ID?").partition(" ")
        if model != "LOGDET":
            raise SetupError(f"The device at {self.address} is no detector. Correct host and port.")
        return {"model": model, "serial_number": serial}  # goes into the run record

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def read(self) -> Reading:
        reply = self._ask("V?")
        try:
            volts = float(reply)
        except ValueError:
            volts = -1.0
        if not 0 <= volts <= _SUPPLY_V:
            raise DeviceError(f"The detector answered V? with {reply!r}. Check its supply.")
        return Reading(self._intercept_dbm + volts / self._slope_v_per_db)

    def _ask(self, query: str) -> str:
        """Raises and never retries: irsctl records the fault, tries again, then closes and opens."""
        if self._socket is None:
            raise DeviceError(f"The detector at {self.address} is not connected.")
        try:
            self._socket.sendall(f"{query}\n".encode())
            with self._socket.makefile("rb") as replies:
                line = replies.readline(80)
            if not line.endswith(b"\n"):
                raise OSError("the reply was cut short")
        except OSError as error:
            self.close()  # or a late reply would be taken for the next pattern's
            raise DeviceError(f"The detector failed on {query} ({error}). Check its cable.") from error
        return line.decode("ascii", "replace").strip()
