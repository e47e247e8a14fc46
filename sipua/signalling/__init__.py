"""The user agent's core: accounts and calls, on top of the stack and negotiation. No I/O."""
