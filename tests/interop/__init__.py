"""Calls with other people's agents across NATs, judged by the audio that each side records."""
