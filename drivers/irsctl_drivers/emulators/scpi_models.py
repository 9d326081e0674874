"""The instruments that the SCPI emulator can play, and the grammar they share.

These tables are kept apart from the drivers' profiles, so that a slip in either shows in a test.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

_COMMAND = re.compile(r"""(?:[^;'"]|'[^']*'|"[^"]*")+""")
_DEFAULT_FIRST = ("SENS", "SOUR")
_DEFAULT_LAST = ("IMM", "STAT", "RES", "CW")


@dataclass(frozen=True)
class Model:
    identity: str
    kind: Literal["analyser", "vna", "meter", "generator"]
    settings: Mapping[str, str]  # by short header, as another user might have left them
    clamps_silently: bool = False
    without: tuple[str, ...] = ()  # common headers that it does not know
    padding: str = ""  # comes before the end of each reply
    more_fields: str = ""  # come after a result


_ANALYSER = {
    "INIT:CONT": "1",
    "FREQ:CENT": "1e9",
    "FREQ:SPAN": "2e9",
    "BAND": "3e6",
    "SWE:TIME": "0.001",
    "UNIT:POW": "DBM",
    "TRIG:SOUR": "IMM",
    "CALC:MARK": "0",
    "CALC:MARK:X": "1e9",
    "BAND:VID": "3e6",
}
_VNA = {
    "FREQ": "1e9",
    "SWE:TYPE": "LIN",
    "SWE:POIN": "201",
    "FREQ:STAR": "0",  # a sweep stays at FREQ until it is given a span
    "FREQ:STOP": "0",
    "POW": "0",
    "FORM": "REAL,32",
    "AVER": "0",
    "BAND": "1e4",
    "OUTP": "0",
    "TRIG:SOUR": "IMM",
}
_METER = {"INIT:CONT": "1", "FREQ": "5e7", "FORM": "ASC", "TRIG:SOUR": "IMM", "TRIG:COUN": "1", "AVER": "1"}
_NRP = _METER | {"UNIT:POW": "W", "FUNC": "", "AVER:COUN": "4", "AVER:COUN:AUTO": "1", "AVER:TCON": "MOV"}
_GENERATOR = {"FREQ": "1e9", "FREQ:MODE": "CW", "POW": "-30", "UNIT:POW": "DBM", "OUTP": "0"}
_GENERATOR |= {"POW:MODE": "FIX", "POW:OFFS": "0"}

MODELS = {
    "rs-fsv": Model(
        "Rohde&Schwarz,FSV-7",
        "analyser",
        _ANALYSER
        | {
            "DISP:TRAC:MODE": "MAXH",
            "SWE:COUN": "0",
            "DET": "APE",
            "DISP:TRAC:Y:RLEV": "0",
            "DISP:TRAC:Y:RLEV:OFFS": "0",
        },
    ),
    "keysight-x": Model(
        "Keysight Technologies,N9020B",
        "analyser",
        _ANALYSER
        | {"TRAC:TYPE": "MAXH", "AVER": "0", "DET:TRAC": "NORM", "CALC:MARK:MODE": "OFF"}
        | {"DISP:WIND:TRAC:Y:RLEV": "0", "DISP:WIND:TRAC:Y:RLEV:OFFS": "0"},
    ),
    "siglent-ssa": Model(
        "Siglent Technologies,SSA3075X",
        "analyser",
        _ANALYSER | {"TRAC:MODE": "MAXH", "SWE:COUN": "0", "DET:TRAC": "POS"},
        clamps_silently=True,
        without=("SYST:ERR?",),
        padding="\0\0\0",
    ),
    "rs-znb": Model(
        "Rohde-Schwarz,ZNB8-2Port",
        "vna",
        _VNA
        | {
            "INIT:CONT": "1",
            "INIT:CONT:ALL": "1",
            "SWE:COUN": "1",
            "CALC:PAR:SDEF": "S11",
            "CALC:PAR:SEL": "",
        },
    ),
    "keysight-pna": Model(
        "Keysight Technologies,N5222B",
        "vna",
        _VNA | {"SWE:MODE": "CONT", "CALC:PAR:MNUM": "1", "CALC:PAR:MOD": "S11"},
    ),
    "keysight-u2000": Model("Keysight Technologies,U2001A", "meter", _METER | {"UNIT:POW": "DBM"}),
    "rs-nrp": Model("ROHDE&SCHWARZ,NRP8S", "meter", _NRP),
    "rs-nrp-z": Model("ROHDE&SCHWARZ,NRP-Z21", "meter", _NRP, without=("*OPC?", "*WAI"), more_fields=",0,0"),
    "scpi-generator": Model("Generic,Generator", "generator", _GENERATOR, clamps_silently=True),
    "keysight-generator": Model("Keysight Technologies,N5182B", "generator", _GENERATOR | {"OUTP:MOD": "1"}),
    "rs-generator": Model("Rohde&Schwarz,SGS100A", "generator", _GENERATOR | {"IQ": "0", "PULM": "0"}),
}


def split_message(message: str) -> Iterator[tuple[str, str]]:
    """Yield each command as (short header, argument). After a ";", a header keeps the last branch."""
    branch: list[str] = []
    for command in _COMMAND.findall(message):
        header, _, argument = command.strip().partition(" ")
        if header.startswith("*"):
            yield header.upper(), argument.strip()
        elif header:
            nodes = header[1:].split(":") if header.startswith(":") else branch + header.split(":")
            branch = nodes[:-1]
            yield _short_header(nodes) + "?" * header.endswith("?"), argument.strip()


def _short_header(nodes: list[str]) -> str:
    short = [_short_node(node.upper().rstrip("?").removesuffix("1")) for node in nodes]
    if len(short) > 1 and short[0] in _DEFAULT_FIRST:
        del short[0]
    if len(short) > 1 and short[-1] in _DEFAULT_LAST:
        del short[-1]
    return ":".join(short).replace("BWID", "BAND")


def _short_node(node: str) -> str:
    """Shorten by SCPI's rule: four letters, or three if the word is longer and the fourth is a vowel."""
    return node[:3] if len(node) > 4 and node[3] in "AEIOU" else node[:4]
