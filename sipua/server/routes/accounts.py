"""The routes for accounts."""

from msgspec.structs import asdict

from sipua import Account
from sipua.server.errors import RefusedError
from sipua.server.service import Service
from sipua.server.web import schemas
from sipua.server.web.routing import Routes
from sipua.server.web.schemas import AccountState

route = Routes()


@route("GET /accounts")
async def list_accounts(service: Service) -> list[AccountState]:
    """List the accounts."""
    return [AccountState(*item) for item in service.agent.accounts.items()]


@route("POST /accounts", status=201)
async def add_account(service: Service, body: schemas.NewAccount) -> AccountState:
    """Add an account, and save it if there is a state.folder. Returns once it is registered."""
    if service.config.gateway.trunks:
        words = "a gateway can have no account: whoever called it would reach the trunks"
        raise RefusedError(409, "gateway", words)
    account = Account(**asdict(body))
    uri = account.address
    if uri in service.agent.accounts:
        raise RefusedError(409, "exists", f"there is an account {uri} already")
    await service.accounts.add(account)
    return AccountState(uri, service.agent.accounts.get(uri, False))


@route("DELETE /accounts/{uri}", status=204)
async def remove_account(service: Service, uri: str) -> None:
    """Unregister an account and forget it."""
    if uri not in service.agent.accounts:
        raise RefusedError(404, "no-account", f"there is no account {uri!r}")
    await service.accounts.remove(uri)
