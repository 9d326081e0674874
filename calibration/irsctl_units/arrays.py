"""Names for the array types that signatures use."""

import numpy as np
from numpy.typing import NDArray

States = NDArray[np.uint8]
Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
