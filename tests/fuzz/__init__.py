"""Fuzz targets. Each takes bytes, and raises only if it has found a fault."""

from tests.fuzz import agent, descriptions, files, notifications, packets, sip
from tests.fuzz.target import TARGETS

__all__ = ["TARGETS", "agent", "descriptions", "files", "notifications", "packets", "sip"]
