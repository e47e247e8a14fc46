"""Whole session descriptions: the order of their `m=` lines, and writing ours."""
