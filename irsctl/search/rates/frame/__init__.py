"""Two timescales on a bench: one pattern for a frame, and a new precoder in each of its slots."""
