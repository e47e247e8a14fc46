"""The one way by which a peer's text gets into a report."""

import html

from sipua.text import redacted


def escape(text: object) -> str:
    return html.escape(redacted(str(text).rstrip()))
