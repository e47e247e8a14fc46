"""What `sipua serve` does: it runs a `Service` and its HTTP server until a signal comes."""

import asyncio
import os
import secrets
import signal
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address
from typing import Any

from sipua import ConfigError, UserAgent
from sipua.cli.output import Output, PatientOutput
from sipua.cli.process import log_as_json
from sipua.cli.runner import Runner
from sipua.media.files import open_sound
from sipua.server.config import ServerConfig
from sipua.server.http import HttpServer
from sipua.server.service import Service


class Server(Runner):
    config_class = ServerConfig
    config: ServerConfig
    output: PatientOutput

    def __init__(self, options: dict[str, Any]) -> None:
        if options["as_json"]:
            log_as_json()
        super().__init__(options)
        token = os.environ.get("SIPUA_TOKEN", "").strip() or self.config.http.token
        self._token_is_ours = not token
        try:
            http = replace(self.config.http, token=token or secrets.token_urlsafe(24))
        except ConfigError as error:
            raise ConfigError(f"SIPUA_TOKEN: {error}") from None
        self.config = replace(self.config, http=http)
        self.output = PatientOutput(options["as_json"], name_calls=True)
        self._terminated = asyncio.Event()

    def run(self) -> int:
        with self.output:
            super().run()
        return 0  # a service that is told to stop has not failed, whatever its calls did

    async def work(self, agent: UserAgent) -> None:
        await self._terminated.wait()

    async def _run(self) -> None:
        agents = [UserAgent(side) for side in self.config.sides()]
        for agent in agents:
            self._evidence.watch(agent)
        if self.config.gateway.hold_file:
            open_sound(self.config.gateway.hold_file).close()  # now, and not at the first hold
        service = Service(self.config, agents)
        service.listeners.append(self.output.event)
        if self._play or self._record:
            service.calls.on_started.append(lambda entry: self.start_files(entry.call))
        http = HttpServer(service)

        async def serve() -> None:
            url = await http.start()
            self._advise()
            await service.start(url)
            await self.work(service.agent)
            await service.drain()

        main = asyncio.create_task(serve())
        self._stop_on_signals(main, service)
        try:
            await asyncio.wait([main])
        finally:
            await service.close()
            await http.close()
            await self._end_tasks()
        if not main.cancelled():
            main.result()

    def _advise(self) -> None:
        """Print the token if we generated it, and warn if HTTP is reachable from outside."""
        say = Output(as_json=True).say  # on standard error alone
        if self._token_is_ours:
            say(f"sipua: no http.token or SIPUA_TOKEN, so the token is {self.config.http.token}")
        if not ip_address(self.config.http.address[0]).is_loopback:
            say("sipua: HTTP is open beyond loopback, and is not encrypted: put TLS in front")

    def _stop_on_signals(self, main: "asyncio.Task[None]", service: Service) -> None:
        """SIGTERM drains the calls first. SIGINT, or a second SIGTERM, stops at once."""

        def terminate() -> None:
            if self._terminated.is_set() or service.state != "ready":
                main.cancel()
            self._terminated.set()

        with suppress(NotImplementedError):  # event loops on Windows take no handlers
            main.get_loop().add_signal_handler(signal.SIGINT, main.cancel)
            main.get_loop().add_signal_handler(signal.SIGTERM, terminate)
