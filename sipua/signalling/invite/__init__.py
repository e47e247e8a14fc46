"""The INVITE that begins a call, from either side, until it has its final response."""
