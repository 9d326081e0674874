"""The settings of an emulated Pluto: its IIO attributes, what they accept, and what they radiate."""

import cmath
import math
import re
from collections.abc import Collection
from xml.sax.saxutils import quoteattr

import numpy as np

from irsctl_units.arrays import Complexes
from irsctl_units.decibels import db_to_amplitude

PHY, DDS, ADC = "iio:device0", "iio:device1", "iio:device2"
FULL_POWER_DBM = 7.0  # radiated by a full-scale tone with no attenuation

Key = tuple[str, str, str, str]  # device, "INPUT" or "OUTPUT" or "DEBUG" or "", channel or "", attribute


def rx_key(channel: int, attribute: str) -> Key:
    return PHY, "INPUT", f"voltage{channel}", attribute


RX_GAIN = rx_key(0, "hardwaregain")
GAIN_MODE = rx_key(0, "gain_control_mode")
RX_PORT = rx_key(0, "rf_port_select")
LOOPBACK: Key = (PHY, "DEBUG", "", "loopback")
REGISTER: Key = (ADC, "DEBUG", "", "direct_reg_access")  # takes an address, or an address and a value
RX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage0", "powerdown")
DELIVERED_RATE: Key = (ADC, "INPUT", "voltage0", "sampling_frequency")  # after the FPGA's decimator
SAMPLE_RATE: Key = (PHY, "INPUT", "voltage0", "sampling_frequency")
RX_LO: Key = (PHY, "OUTPUT", "altvoltage0", "frequency")
TX_LO: Key = (PHY, "OUTPUT", "altvoltage1", "frequency")
TX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage1", "powerdown")

_DEVICE_NAMES = {PHY: "ad9361-phy", DDS: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
_DMA_STATUS, _OVERFLOW = 0x80000088, 0x4  # a register of the ADC core, and its bit that a 1 clears
_GAIN_MODES = ("manual", "slow_attack", "fast_attack", "hybrid")
_FIXED_LIMITS = {
    "hardwaregain": (-89.75, 0),
    "sampling_frequency": (520_833, 61_440_000),
    "rf_bandwidth": (200_000, 56_000_000),
    "scale": (0, 1),
    "phase": (0, 360_000),
}
_DOCTYPE = (
    "<!DOCTYPE context [<!ELEMENT context (device | context-attribute)*>"
    "<!ELEMENT context-attribute EMPTY><!ELEMENT device (channel | attribute | debug-attribute)*>"
    "<!ELEMENT debug-attribute EMPTY><!ATTLIST debug-attribute name CDATA #REQUIRED>"
    "<!ELEMENT channel (scan-element?, attribute*)><!ELEMENT attribute EMPTY><!ELEMENT scan-element EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED>]>"
)


class Ad936x:
    """Attributes as they are at power-on, less those named in `without`."""

    def __init__(self, antennas: int, wide_range: bool, without: Collection[str] = ()) -> None:
        self.antennas = antennas
        self._tuning_hz = (70e6, 6000e6) if wide_range else (325e6, 3800e6)
        self._without = without
        self.restart()

    def restart(self) -> None:
        self.values = _power_on_values(self.antennas)
        self.decimation = 1
        self.overflowed = True  # the flag, which stays set until it is cleared
        self.dropping = True  # no block takes the converter's samples

    def leave_changed(self) -> None:
        """Do what other SDR programs do before they exit."""
        self.values[RX_POWERDOWN], self.decimation = "1", 8

    @property
    def delivered_rate_hz(self) -> float:
        return self.number(SAMPLE_RATE) / self.decimation

    @property
    def hears(self) -> bool:
        """Whether anything at the antenna reaches the converter."""
        return [self.values[key] for key in (RX_POWERDOWN, LOOPBACK, RX_PORT)] == ["0", "0", "A_BALANCED"]

    def number(self, key: Key) -> float:
        return float(self.values[key])

    def read(self, key: Key) -> str | None:
        """Return an attribute's text, or None if there is no such attribute."""
        if key not in self.values or key[3] in self._without:
            return None
        if key == DELIVERED_RATE:
            return f"{self.delivered_rate_hz:.0f}"
        if key == REGISTER:
            return f"0x{_OVERFLOW if self.overflowed and int(self.values[key]) == _DMA_STATUS else 0:X}"
        if key[3].endswith("_available"):
            low, high = self.limits((*key[:3], key[3].removesuffix("_available")))
            return f"[{low:.0f} 1 {high:.0f}]"
        return f"{self.number(key):.6f} dB" if key[3] == "hardwaregain" else self.values[key]

    def write(self, key: Key, text: str) -> bool:
        """Set an attribute. Returns False if the value is refused."""
        if self.read(key) is None or not self._accepts(key, text):
            return False
        if key == DELIVERED_RATE:
            self.decimation = round(self.number(SAMPLE_RATE) / int(text))
            return True
        if key == REGISTER:
            address, *value = (int(word, 0) for word in text.split())
            if value and address == _DMA_STATUS and value[0] & _OVERFLOW:
                self.overflowed = self.dropping
            text = str(address)
        if key[1::2] == RX_GAIN[1::2] and self.values[*key[:3], "gain_control_mode"] != "manual":
            return True  # dropped without a word
        if key[3] == "raw":  # one switch serves every DDS
            self.values |= {other: text for other in self.values if other[3] == "raw"}
        self.values[key] = text
        return True

    def limits(self, key: Key) -> tuple[float, float]:
        if key[1::2] == RX_GAIN[1::2]:
            tuned_hz = self.number(RX_LO)
            return (-1, 73) if tuned_hz <= 1.3e9 else (-3, 71) if tuned_hz <= 4e9 else (-10, 62)
        if key[3] == "frequency":
            return self._tuning_hz if key[0] == PHY else (0, self.number(SAMPLE_RATE) / 2)
        return _FIXED_LIMITS.get(key[3], (0, 1))

    def radiated(self) -> tuple[float, Complexes]:
        """Return the frequency of the stronger sideband, and its (antennas,) amplitudes in sqrt(mW)."""
        sidebands = np.array([self._sidebands(antenna) for antenna in range(self.antennas)])
        upper, lower = sidebands.T * (1 - self.number(TX_POWERDOWN))
        tone_hz = self.number((DDS, "OUTPUT", "altvoltage0", "frequency"))
        if np.linalg.norm(upper) >= np.linalg.norm(lower):
            return self.number(TX_LO) + tone_hz, upper
        return self.number(TX_LO) - tone_hz, lower

    def describe(self) -> str:
        """Return the context XML."""
        identity = {"hw_model": "Emulated PlutoSDR", "hw_serial": "emulated", "fw_version": "v0.38"}
        attributes = "".join(f'<context-attribute name="{k}" value="{v}"/>' for k, v in identity.items())
        devices = "".join(self._describe_device(device) for device in _DEVICE_NAMES)
        return (
            f'<?xml version="1.0" encoding="utf-8"?>{_DOCTYPE}'
            f'<context name="network" description="emulated">{attributes}{devices}</context>'
        )

    def _accepts(self, key: Key, text: str) -> bool:
        if key == DELIVERED_RATE:
            return text in [f"{self.number(SAMPLE_RATE) / factor:.0f}" for factor in (1, 8)]
        if key == REGISTER:
            return bool(re.fullmatch(r"((0x[\da-fA-F]+|[1-9]\d*|0)( |$)){1,2}", text))
        if key[3] == "gain_control_mode":
            return text in _GAIN_MODES
        if key[3] in ("filter_fir_config", "rf_port_select"):
            return True
        try:
            value = float(text) if key[3] in ("hardwaregain", "scale") else int(text)
        except ValueError:
            return False
        low, high = self.limits(key)
        return low <= value <= high

    def _sidebands(self, antenna: int) -> tuple[complex, complex]:
        def phasor(index: int) -> complex:
            scale, enabled, millidegrees = (
                self.number((DDS, "OUTPUT", f"altvoltage{index}", name)) for name in ("scale", "raw", "phase")
            )
            return cmath.rect(scale * enabled, math.radians(millidegrees / 1000))

        i, q = -1j * phasor(4 * antenna), phasor(4 * antenna + 2)
        gain_db = self.number((PHY, "OUTPUT", f"voltage{antenna}", "hardwaregain"))
        half = db_to_amplitude(FULL_POWER_DBM + gain_db) / 2
        return half * (i + q), half * (i - q).conjugate()

    def _describe_device(self, device: str) -> str:
        channels: dict[tuple[str, str], str] = {}
        for owner, direction, channel, name in self.values:
            if owner == device and name not in self._without:
                tag = "debug-attribute" if direction == "DEBUG" else "attribute"
                channels[direction, channel] = (
                    channels.get((direction, channel), "") + f"<{tag} name={quoteattr(name)}/>"
                )
        if device != PHY:
            direction, form = ("INPUT", "S12/16") if device == ADC else ("OUTPUT", "S16/16")
            for index in range(2 * self.antennas):
                element = f'<scan-element index="{index}" format="le:{form}&gt;&gt;0"/>'
                place = (direction, f"voltage{index}")
                channels[place] = element + channels.get(place, "")
        own = channels.pop(("", ""), "") + channels.pop(("DEBUG", ""), "")
        inside = "".join(
            f'<channel id="{channel}" type="{direction.lower()}"{_label(device, channel)}>{body}</channel>'
            for (direction, channel), body in channels.items()
        )
        return f'<device id="{device}" name="{_DEVICE_NAMES[device]}">{inside}{own}</device>'


def _label(device: str, channel: str) -> str:
    if not channel.startswith("altvoltage"):
        return ""
    index = int(channel.removeprefix("altvoltage"))
    if device == PHY:
        return f' name="{("RX_LO", "TX_LO")[index]}"'
    return f' name="TX{index // 4 + 1}_{"IQ"[index // 2 % 2]}_F{index % 2 + 1}"'


def _power_on_values(antennas: int) -> dict[Key, str]:
    path = {"hardwaregain_available": "", "rf_bandwidth": "18000000", "sampling_frequency": "30720000"}
    oscillator = {"frequency_available": "", "powerdown": "0"}
    rates = "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"
    channels = {
        (PHY, "", ""): {"filter_fir_config": "FIR Rx: 0,0 Tx: 0,0", "tx_path_rates": rates},
        (PHY, "DEBUG", ""): {"loopback": "0"},
        (ADC, "DEBUG", ""): {"direct_reg_access": "0"},
        (ADC, "INPUT", "voltage0"): {"sampling_frequency": ""},
        (PHY, "INPUT", "out"): {"voltage_filter_fir_en": "0"},
        (PHY, "OUTPUT", "altvoltage0"): oscillator | {"frequency": "2400000000"},
        (PHY, "OUTPUT", "altvoltage1"): oscillator | {"frequency": "2450000000"},
    }
    for index in range(antennas):
        gain = {"hardwaregain": "71", "gain_control_mode": "slow_attack", "rf_port_select": "A_BALANCED"}
        channels[PHY, "INPUT", f"voltage{index}"] = path | gain
        channels[PHY, "OUTPUT", f"voltage{index}"] = path | {"hardwaregain": "-10"}
    for index in range(4 * antennas):
        channels[DDS, "OUTPUT", f"altvoltage{index}"] = dict.fromkeys(
            ("frequency", "phase", "scale", "raw"), "0"
        )
    return {(*place, name): value for place, names in channels.items() for name, value in names.items()}
