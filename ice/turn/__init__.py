"""The TURN client (RFC 5766, RFC 8656)."""
