"""Readings that are losses, of which the lowest is the best."""

import re

import numpy as np

from irsctl_calibration.io.headings import Heading
from irsctl_units.arrays import Reals

_STEMS = re.compile(
    r"(?<!g)loss(?!less|y)|att?[eé]nua|isolation|d(?:ä|ae?)mpfung|verlust|\bpertes?\b|affaibliss|p[eé]rdi[dt]a"
    r"|затухан|потер|损耗|衰减|損失|減衰"
)
_SHORT = re.compile(
    r"(?<![A-Za-z])(?i:pl|il|fspl|att|attn|atten)(?i:db)?(?![a-z])|(?<=[a-z])(?:PL|IL|Att(?:n|en)?)(?:dB)?(?![A-Za-z])"
)
_OF_OTHER_THINGS = re.compile(r"return|packet|frame|cable|mismatch|attenuator")
_MOSTLY = 0.9  # of the rows; the rest may be errors


def names_loss(heading: Heading) -> bool:
    """Return whether a heading is one like `Path loss [dB]`, `PL`, `insertionLoss` or `Attenuation`."""
    return bool(_STEMS.search(heading.text.casefold()) or _SHORT.search(heading.text))


def names_link_loss(heading: Heading) -> bool:
    return names_loss(heading) and not _OF_OTHER_THINGS.search(heading.text.casefold())


def gains_of(loss_db: Reals, name: str) -> tuple[Reals, str]:
    """Return losses as gains in dB, and a note on how they were read."""
    if len(loss_db) > 1 and len(np.unique(loss_db[np.isfinite(loss_db)])) == 1:
        raise ValueError(
            f"'{name}' never changes, so it is a setting. Name the readings with --power-column."
        )
    if np.sum(loss_db < 0) >= _MOSTLY * np.isfinite(loss_db).sum():
        return loss_db, (
            f"'{name}' is negative, so it was read as a gain, as a network analyser shows a loss: the value "
            "nearest 0 dB is the best."
        )
    return (
        -loss_db,
        f"'{name}' was read as a loss: the lowest is the best, and the powers shown are its negative.",
    )
