"""Sending a request: the ways to its next hop, failing over, and answering challenges."""
