"""The one fit of a link model to readings."""
