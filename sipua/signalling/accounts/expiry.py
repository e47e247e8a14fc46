"""How long a registrar has granted our binding, whatever it has done to our Contact."""

import re

from sipua.sip.fields import NameAddress, number
from sipua.sip.message import Response
from sipua.sip.uri import Uri

_EXPIRES = re.compile(r';\s*expires\s*=\s*"?([0-9]+)', re.IGNORECASE)


def granted_seconds(response: Response, ours: Uri, instance: str, asked: int) -> int:
    """Read the lifetime from a 200 to REGISTER (RFC 3261 §10.2.4). 0 means that none was granted.

    The response lists the bindings of all the account's devices. We know ours by its instance id
    or its URI. Where a registrar has rewritten both, we take the shortest that may be ours.
    """
    stated = number(response.get("expires"))
    default = asked if stated is None else stated

    def lifetime(contact: str) -> int:
        found = _EXPIRES.findall(contact)  # This also reads a Contact that cannot be parsed.
        seconds = number(found[-1]) if found else None
        return default if seconds is None else seconds

    contacts = response.items("contact")
    plainly_ours = [c for c in contacts if instance in c.lower() or _has_uri(c, ours)]
    # A binding that we have just removed may be listed with 0, beside the new one.
    if plainly_ours:
        return min(filter(None, map(lifetime, plainly_ours)), default=0)
    if not contacts:
        return default
    possibly_ours = [c for c in contacts if "+sip.instance" not in c.lower()] or contacts
    shortest = min(filter(None, map(lifetime, possibly_ours)), default=0)
    return min(shortest, stated or asked, asked)


def _has_uri(contact: str, uri: Uri) -> bool:
    try:
        return NameAddress.parse(contact).uri.bare == uri.bare
    except ValueError:
        return False
