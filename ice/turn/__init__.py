"""The TURN client. Section numbers in this package are those of RFC 5766."""
