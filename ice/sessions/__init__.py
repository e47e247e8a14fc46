"""One stream's ICE session, from the peer's description to nomination or failure."""
