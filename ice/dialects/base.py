"""The questions that shared code asks of a dialect. The answers here are those of RFC 5245."""

from collections.abc import Sequence

from ice.candidate import UDP, Candidate
from ice.checks.messages import Wire
from ice.checks.responder import Responder
from ice.config import IceConfig
from ice.description import Description
from ice.sessions.full import FullSession
from ice.sessions.lite import LiteSession
from ice.sessions.session import IceSession
from ice.tcp import ACTIVE, PASSIVE


class Dialect:
    name: str
    options: tuple[str, ...] = ()
    opt_in = False  # its checks are weaker, so it is spoken only where the user has named it
    keeps_roles_on_restart = False
    renews_tie_breaker = False  # after a 487 (§7.1.3.1)
    restarts = True
    trickles = True
    muxes_rtcp = True
    final_offer: str | None = None  # overrides the setting
    final_offer_at_once = False  # its agents are known to cope with one that overtakes their checks
    strict_final_offer = False  # both ends verify it, and its answer names the pair too
    checks_lite_peers = True
    follows_plain_peers = True  # Without ICE, media goes to where the peer's comes from.
    answers_with_any_default = False  # even one whose transport is not that of the offer's m= line
    has_stream_credentials = True
    prefers_ipv4 = False
    block_for_each_family = False  # A stream has an m= line for each IP version.
    socket_for_each_server = False  # No STUN server is asked from a host candidate's socket.

    def recognises(self, lines: Sequence[str]) -> bool:
        """Whether these candidate lines can only be of this dialect."""
        return False

    def accepts(self, remote: Description) -> bool:
        """Whether an offer that no dialect recognises may still be of this one."""
        return True

    def with_peer(self, remote: Description) -> "Dialect":
        return self

    def adapt(self, config: IceConfig) -> IceConfig:
        """The settings, within the dialect's own limits."""
        return config

    def proposed_pacing(self, configured: int) -> int | None:
        return None

    def ta(self, configured: int, remote: Description) -> float:
        """Seconds between two checks (§16.1)."""
        return max(configured, remote.pacing or 0, 20) / 1000

    def wire(self) -> Wire:
        return Wire()

    def responder(self) -> Responder:
        return Responder(self.wire())

    def session_class(self, config: IceConfig) -> type[IceSession]:
        return LiteSession if config.mode == "lite" else FullSession

    def host_kinds(self, config: IceConfig, component: int, *, tcp: bool) -> list[str]:
        """The bases to open on each address. `tcp` says that the peer has offered some."""
        with_tcp = tcp or config.tcp or not config.udp
        return ([UDP] if config.udp else []) + ([ACTIVE, PASSIVE] if with_tcp else [])

    def prioritised(self, host: Candidate) -> Candidate:
        """A host candidate with the dialect's priority, from which its reflexive ones follow."""
        return host

    def write(self, description: Description) -> list[str]:
        """The values of its `a=candidate` lines."""
        return list(dict.fromkeys(map(str, description.candidates)))

    def read(self, lines: Sequence[str], usual: Description | None) -> Description | None:
        """`usual` is what the lines and the other attributes say by the standard grammar."""
        return usual

    def goes_on(self, session: IceSession, remote: Description) -> bool:
        """Whether that description means no restart, even if its credentials are new."""
        return False

    def one_tcp_connection(self, candidate: Candidate) -> bool:
        """Whether the other components share this candidate's path."""
        return False
