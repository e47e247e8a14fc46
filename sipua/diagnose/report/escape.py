"""Escapes text for a report, and hides its secrets. All text from a peer goes through here."""

import html

from sipua.text import redacted


def escape(text: object) -> str:
    return html.escape(redacted(str(text).rstrip()))
