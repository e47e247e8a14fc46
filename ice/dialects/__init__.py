"""What differs between versions of ICE. An agent holds one dialect and asks it."""

from ice.dialects.standard import RFC5245, RFC8445, Dialect

DIALECTS: dict[str, Dialect] = {dialect.name: dialect for dialect in (RFC8445, RFC5245)}

__all__ = ["DIALECTS", "Dialect"]
