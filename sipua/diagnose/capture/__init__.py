"""From a capture file to the calls in it, in one pass that keeps no media."""
