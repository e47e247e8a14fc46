"""From packets to calls and their facts, in one pass, and keeping audio only on request."""
