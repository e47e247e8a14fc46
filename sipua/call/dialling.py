"""Finding the account or the user that an application names in a call or a message."""

from sipua.errors import CallError, UsageError
from sipua.signalling.endpoint import Endpoint
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.users.registrar import Binding


def find_line(endpoint: Endpoint, account: str | None) -> AccountLine | None:
    """The account with this URI or user name, and by default the first. Raises UsageError."""
    lines = endpoint.accounts.lines
    if account is None:
        return lines[0] if lines else None
    for line in lines:
        if account in (line.account.uri, str(line.address.uri), line.address.uri.name):
            return line
    raise UsageError(f"there is no account {account!r}")


def find_binding(endpoint: Endpoint, target: str) -> Binding | None:
    """If `target` names one of our users, return where it is registered, or raise CallError."""
    if all(user.name != target for user in endpoint.config.users):
        return None
    if binding := endpoint.registrar.find(target):
        return binding
    raise CallError("not-registered", f"the user {target} is not registered", 480)
