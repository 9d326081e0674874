"""Dead and stuck elements."""
