"""What is offered and agreed for one `m=` line: its formats, transport and keys."""
