"""Takes off what is wrapped around packets and messages: compression, tunnels and logs."""
