"""Audio on its way between a call's streams and the application."""
