"""Makes text safe to show, by replacing control characters and hiding secrets."""

import re

_SECRETS = re.compile(
    r"""(ice-pwd\s*:|authorization\s*:|authentication-info\s*:|key-mgmt:|^\s*k=).*
      | (inline:)\s*\S+
      | ((?:(?:sip|turn)s?:|'(?!sip|turn))[^\s:@<>;]{1,256}+:)[^\s@<>]{1,256}+(?=@)
      | (candidate:\S{1,256}+\ \d+\ )\S+(?=\ (?:udp|tcp))  # before RFC 5245, each had a password
    """,
    re.IGNORECASE | re.VERBOSE,
)


def printable(text: str) -> str:
    """Replace unprintable characters, so that a peer cannot start a line or steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "\ufffd" for c in text)


def harmless(line: str) -> str:
    """Hide the passwords and keys in one line of text, and make it printable."""
    if ":" in line or "=" in line:
        line = _SECRETS.sub(lambda found: f"{found[found.lastindex or 1]}(hidden)", line)
    return printable(line)


def redacted(text: str, newline: str = "\n") -> str:
    """Apply `harmless` to each line of a text, and join the lines with `newline`."""
    return newline.join(harmless(line.rstrip("\r")) for line in text.split("\n"))
