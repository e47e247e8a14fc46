"""What waits to be played in a call, and the WebSockets to voice agents."""
