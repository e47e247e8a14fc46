"""What outlives a restart: accounts, registrations, and the records of calls."""
