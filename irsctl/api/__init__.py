"""The public functions and their results. Programs import them from `irsctl`."""
