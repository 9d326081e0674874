"""Large-scale power gain of one hop, and of two hops through a surface."""

from irsctl_units.decibels import db_to_power

# Free space at 28 GHz.
_LOSS_AT_1_M_DB = 61.4


def path_gain(distance_m: float, exponent: float = 2.0, loss_at_1_m_db: float = _LOSS_AT_1_M_DB) -> float:
    """Linear power gain of one hop. The defaults are free space at 28 GHz."""
    if not distance_m > 0:
        raise ValueError(f"a distance of {distance_m} m has no path loss. Give one above zero.")
    return float(db_to_power(-loss_at_1_m_db) * distance_m**-exponent)


def cascaded_path_gain(
    to_surface_m: float,
    from_surface_m: float,
    exponents: tuple[float, float] = (2.0, 2.0),
    loss_at_1_m_db: float = _LOSS_AT_1_M_DB,
) -> float:
    """Linear power gain through one element: it falls with the product of the distances, not their sum."""
    first = path_gain(to_surface_m, exponents[0], loss_at_1_m_db)
    return first * path_gain(from_surface_m, exponents[1], loss_at_1_m_db)
