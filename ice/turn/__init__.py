"""The TURN client. Sections are those of RFC 5766."""
