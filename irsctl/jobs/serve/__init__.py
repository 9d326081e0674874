"""The bench as a SCPI-style instrument on this computer's loopback address."""
