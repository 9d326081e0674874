"""The default search: phase retrieval with adaptively chosen patterns."""
