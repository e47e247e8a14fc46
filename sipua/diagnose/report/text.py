"""The one way by which a peer's text gets into a report."""

import html
import re

from sipua.trace import printable

_SECRETS = re.compile(
    r"""(ice-pwd\s*:|authorization\s*:|authentication-info\s*:|key-mgmt:|^\s*k=).*
      | (inline:)\s*\S+
      | (sips?:[^\s:@<>;]+:)[^\s@<>;]+(?=@)
      | (candidate:\S+\ \d+\ )\S+(?=\ (?:udp|tcp))  # before RFC 5245, each had a password
    """,
    re.IGNORECASE | re.VERBOSE,
)


def without_secrets(line: str) -> str:
    return printable(_SECRETS.sub(lambda found: f"{found[found.lastindex or 1]}(hidden)", line))


def redacted(text: str) -> str:
    """The same for a text of several lines."""
    return "\n".join(map(without_secrets, re.split(r"\r*\n", text.rstrip())))


def escape(text: object) -> str:
    return html.escape(redacted(str(text)))
