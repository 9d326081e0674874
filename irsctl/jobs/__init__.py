"""What a user does at a bench."""
