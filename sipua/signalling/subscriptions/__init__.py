"""Our subscriptions (RFC 6665): to busy lamps, to presence and to message waiting."""
