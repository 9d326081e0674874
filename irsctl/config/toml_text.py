"""The names under which the emulation reads and writes TOML."""

from tomli_w import dumps as format_toml

from irsctl.config.lenient_toml import parse_toml

__all__ = ["format_toml", "parse_toml"]
