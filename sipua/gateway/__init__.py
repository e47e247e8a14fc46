"""A back-to-back agent between ICE clients and plain SIP trunks, on the public API."""
