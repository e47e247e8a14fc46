"""Which keys differ between two configurations, and which of those can change while we run."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from sipua import ConfigError
from sipua.server.config import ServerConfig

# These go into sockets, files and stores that are made once.
NEED_RESTART = (
    *("sip.listen", "sip.listen_tls", "sip.listen_ws", "sip.listen_wss"),
    *("sip.instance_id", "sip.keepalive", "sip.dscp"),
    *("ice.mode", "ice.dialect", "ice.trickle", "ice.handover", "ice.shared_port"),
    *("ice.public_address", "ice.interfaces", "ice.dscp"),
    *("http.listen", "http.keep_ended", "http.keep_events"),
    *("media_streams.url", "records.file", "state.folder"),
    *("gateway.listen", "gateway.listen_tls"),
)


@dataclass(frozen=True)
class Reloaded:
    """The keys that a reload has `changed`, and those whose new values `need_restart`."""

    changed: list[str]
    need_restart: list[str]


def merge(running: ServerConfig, new: ServerConfig) -> tuple[ServerConfig, Reloaded]:
    """The new configuration, with the running values where it must keep them.

    Raises ConfigError if the two do not go together.
    """
    if bool(running.gateway.trunks) != bool(new.gateway.trunks):
        raise ConfigError("adding the first [[gateway.trunk]] or removing the last needs a restart")
    differing = list(_differences(running, new))
    waiting = [key for key in differing if key in NEED_RESTART]
    kept: dict[str, dict[str, Any]] = {}
    for table, _, key in (each.partition(".") for each in waiting):
        kept.setdefault(table, {})[key] = getattr(getattr(running, table), key)
    try:
        tables = {table: replace(getattr(new, table), **keys) for table, keys in kept.items()}
        merged = replace(new, **tables) if tables else new
    except ValueError as error:
        words = f"{', '.join(waiting)} cannot change without a restart, and as things are, {error}"
        raise ConfigError(words) from None
    return merged, Reloaded([key for key in differing if key not in waiting], waiting)


def _differences(one: Any, other: Any, prefix: str = "") -> Iterator[str]:
    for field in fields(one):
        key = prefix + field.metadata.get("key", field.name)
        before, after = getattr(one, field.name), getattr(other, field.name)
        if is_dataclass(before):
            yield from _differences(before, after, f"{key}.")
        elif before != after:
            yield key
