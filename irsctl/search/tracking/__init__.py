"""Holding a beam while the user moves or the room drifts."""
