"""Text that is fit to be shown: it steers no terminal, and gives no secret away."""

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
    """A peer's text, unable to start a new line or to steer a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "\ufffd" for c in text)


def harmless(line: str) -> str:
    """Printable, and without passwords and keys."""
    if ":" in line or "=" in line:
        line = _SECRETS.sub(lambda found: f"{found[found.lastindex or 1]}(hidden)", line)
    return printable(line)


def redacted(text: str, newline: str = "\n") -> str:
    """The same for a text of several lines."""
    return newline.join(harmless(line.rstrip("\r")) for line in text.split("\n"))
