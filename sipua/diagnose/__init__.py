"""Finding what is wrong with what others sent. Nothing here sends a packet."""
