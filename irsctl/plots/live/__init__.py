"""The live window and the terminal view."""
