"""The search on a panel whose elements are coupled."""
