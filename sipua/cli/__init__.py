"""The `sipua` command. It is built on the public API."""
