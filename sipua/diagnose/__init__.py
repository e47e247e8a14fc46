"""Diagnosis of SDPs and packet captures. Nothing here sends a packet."""
