"""Answer a rate strategy's probes without a bench."""

from dataclasses import replace

import numpy as np

from irsctl.search.protocol import Observation
from irsctl_units.decibels import amplitude_to_db


def answer(probe, fields, coherent=True):
    """Return what coherent receivers, or the channels of one radio, report of (users,) fields."""
    seen = Observation(probe, amplitude_to_db(fields))
    if coherent:
        return replace(seen, field=fields)
    return replace(seen, relative_field=fields * np.exp(-1j * np.angle(fields[0])))
