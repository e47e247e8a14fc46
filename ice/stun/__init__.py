"""STUN (RFC 5389)."""
