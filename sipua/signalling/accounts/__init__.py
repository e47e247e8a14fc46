"""Our accounts at other people's servers: registration and message waiting."""
