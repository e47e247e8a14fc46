"""A call's audio over WebSockets: plain PCM, and the messages of Media Streams."""
