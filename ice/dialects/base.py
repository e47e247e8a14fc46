"""The base class of the dialects. Its defaults are the behaviour of RFC 5245."""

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
    """A version of ICE. Shared code reads its flags and calls its methods, and never its name."""

    name: str
    options: tuple[str, ...] = ()
    opt_in = False  # Its checks are weaker, so it is used only if the user has configured it.
    keeps_roles_on_restart = False
    renews_tie_breaker = False  # after a 487 (§7.1.3.1)
    restarts = True
    trickles = True
    muxes_rtcp = True
    final_offer: str | None = None  # if set, it overrides `ice.final_offer`
    # Its agents cope with a final offer that overtakes their checks, so ours need not wait.
    final_offer_at_once = False
    # Both ends verify the final offer, and the answer names the selected pair too.
    strict_final_offer = False
    checks_lite_peers = True
    # With a peer that has no ICE, we send media to where the peer's media comes from.
    follows_plain_peers = True
    # An answer's default candidate may have another transport than the offer's m= line.
    answers_with_any_default = False
    has_stream_credentials = True  # false where each candidate has credentials of its own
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
        """The dialect to speak with this peer, which may be an older one than we offered."""
        return self

    def adapt(self, config: IceConfig) -> IceConfig:
        """Bring the settings within the dialect's own limits."""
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
        """The kinds of base to open on each address: UDP, active TCP or passive TCP.

        `tcp` says that the peer has offered TCP candidates.
        """
        with_tcp = tcp or config.tcp or not config.udp
        return ([UDP] if config.udp else []) + ([ACTIVE, PASSIVE] if with_tcp else [])

    def prioritised(self, host: Candidate) -> Candidate:
        """Give a host candidate the dialect's priority, from which its reflexive ones derive."""
        return host

    def write(self, description: Description) -> list[str]:
        """Write the values of the `a=candidate` lines for our description."""
        return list(dict.fromkeys(map(str, description.candidates)))

    def read(self, lines: Sequence[str], usual: Description | None) -> Description | None:
        """Read the peer's description from the values of its `a=candidate` lines.

        `usual` is the description as the standard grammar reads it.
        """
        return usual

    def goes_on(self, session: IceSession, remote: Description) -> bool:
        """Whether that description continues the session, even if its credentials are new."""
        return False

    def one_tcp_connection(self, candidate: Candidate) -> bool:
        """Whether all components share this candidate's connection, once it is selected."""
        return False
