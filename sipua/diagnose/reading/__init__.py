"""From the bytes of a capture or a log to its packets. Nothing here knows what a call is."""
