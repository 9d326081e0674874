"""What a receiver reads for any pattern."""
