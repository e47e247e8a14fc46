"""The options of `sipua serve`."""

from importlib.util import find_spec
from typing import Any

import click

from sipua.cli.flags import agent_options
from sipua.errors import UsageError


@click.command("serve")
@click.option("--http", metavar="HOST:PORT", help="HTTP address. By default 127.0.0.1:8080.")
@click.option("--check", is_flag=True, help="Only validate, and show where each NUMBER would go.")
@click.argument("numbers", nargs=-1, metavar="[NUMBER]...")
@agent_options
def command(check: bool, numbers: tuple[str, ...], **options: Any) -> int:
    """Run as a service, with an HTTP API, call records and metrics, and as a gateway.

    Clients need the token: http.token, or SIPUA_TOKEN. SIGTERM lets the calls end first, and SIGHUP
    reads the configuration again.
    """
    if not all(map(find_spec, ("aiohttp", "prometheus_client"))):
        raise UsageError('serve needs the extra "server": pip install ".[server]"')
    from sipua.cli.commands.serve_runner import Server

    if numbers and not check:
        raise UsageError("numbers are for --check")
    server = Server(options)
    if check:
        from sipua.cli.commands import serve_check

        return serve_check.check(server.config, numbers, as_json=options["as_json"])
    return server.run()
