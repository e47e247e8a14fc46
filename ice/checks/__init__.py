"""Candidate pairs and their connectivity checks: sending them in turn, and answering them."""
