"""`sipua serve`: agents as a service, with an HTTP API, call records and metrics.

Importing this package or its `config` needs none of the extra "server".
"""
