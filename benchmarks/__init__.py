"""Measurements of sipua, alone and beside other agents. docs/performance.md has the method."""
