"""The ways in which a capture can fail to give a channel."""


class BurstError(ValueError):
    """The capture holds no burst from which the channel can be read."""


class ClippedError(BurstError):
    """The receiver clipped, so the samples are not linear in the field."""
