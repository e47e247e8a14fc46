"""Between an audio stream and its sockets: demultiplexing, SRTP, and paths without ICE."""
