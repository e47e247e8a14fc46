"""Offer and answer (RFC 3264) driving ICE (RFC 8839), without I/O and without SIP."""
