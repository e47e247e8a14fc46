"""Sending a request: finding its next hop, failing over, and answering challenges."""
