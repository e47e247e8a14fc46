"""Builds a `Config` from a command's options."""

import os
from dataclasses import replace
from typing import Any

from sipua import Config, ConfigError

_KEYS = {
    "account": "account.uri",
    "proxy": "account.proxy",
    "password": "account.password",
    "listen": "sip.listen",
    "stun": "ice.stun",
    "ice": "ice.mode",
    "dialect": "ice.dialect",
    "codec": "media.codecs",
    "srtp": "media.srtp",
    "http": "http.listen",
}


def build_config(
    options: dict[str, Any], *, takes_calls: bool, kind: type[Config] = Config
) -> Config:
    """Load the file of `--config`, and apply the other options and SIPUA_PASSWORD over it.

    A command that `takes_calls` and registers nowhere listens on port 5060 by default.
    """
    overrides: dict[str, object] = {}
    if options["turn"]:
        overrides["ice.turn"] = [{"uri": uri} for uri in options["turn"]]
    overrides |= {key: options[name] for name, key in _KEYS.items() if options.get(name)}
    for setting in options["settings"]:
        key, equals, value = setting.partition("=")
        if not equals:
            raise ConfigError("--set takes KEY=VALUE, such as ice.timeout=10")
        overrides[key.strip()] = value
    try:
        config = kind.load(options["config"], overrides)
    except ConfigError as error:
        if str(error) == "account.uri is missing" and (options["password"] or options["proxy"]):
            raise ConfigError("--password and --proxy need an --account") from None
        raise
    config = _with_turn_credentials(config, options["turn_user"], options["turn_password"])
    password = os.environ.get("SIPUA_PASSWORD")
    if password and config.accounts and "account.password" not in overrides:
        first, *others = config.accounts
        config = replace(config, accounts=(replace(first, password=password), *others))
    registers = any(account.register for account in config.accounts)
    if takes_calls and not registers and config.sip.listen is None:
        config = replace(config, sip=replace(config.sip, listen="0.0.0.0:5060"))
    return config


def _with_turn_credentials(config: Config, user: str | None, password: str | None) -> Config:
    if not user and not password:
        return config
    if not config.ice.turn:
        raise ConfigError("--turn-user and --turn-password need a --turn server")
    servers = tuple(
        replace(
            server,
            user=user or server.user,
            password=password or server.password,
            secret="" if password else server.secret,
        )
        for server in config.ice.turn
    )
    return replace(config, ice=replace(config.ice, turn=servers))
