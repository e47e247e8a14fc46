"""The checks of `sipua probe`. Each tests the network, a server or a peer, and gives evidence."""
