"""The one simulated world: the room, the sim devices and emulation. A real run never imports it."""
