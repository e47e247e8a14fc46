"""Gathering our own candidates: host, server-reflexive and relayed (RFC 8445 §5.1)."""
