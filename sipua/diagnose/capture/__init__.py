"""Reads a capture file into calls, in one pass and without keeping any audio."""
