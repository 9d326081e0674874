"""The bench file: its tables, their validation, and the surfaces that it describes."""
