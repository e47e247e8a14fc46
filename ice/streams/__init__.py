"""A data stream across its restarts: the pairs that carry its data, and keeping them alive."""
