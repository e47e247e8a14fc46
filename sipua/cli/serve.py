"""The options of `sipua serve`."""

from importlib.util import find_spec
from typing import Any

import click

from sipua.cli.flags import agent_options
from sipua.errors import UsageError


@click.command("serve")
@click.option("--http", metavar="HOST:PORT", help="HTTP address. By default 127.0.0.1:8080.")
@agent_options
def command(**options: Any) -> int:
    """Run as a service, with an HTTP API, call records and metrics.

    Clients need the token: http.token, or SIPUA_TOKEN. SIGTERM lets the calls end first.
    """
    if not all(map(find_spec, ("aiohttp", "prometheus_client"))):
        raise UsageError('serve needs the extra "server": pip install ".[server]"')
    from sipua.cli.serve_runner import Server

    return Server(options).run()
