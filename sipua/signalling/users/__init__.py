"""Our own users, for whom we are the server: their passwords and registrations."""
