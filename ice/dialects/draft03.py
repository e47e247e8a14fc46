"""draft-ietf-mmusic-ice-03 of 2004: the dialect, and its candidate lines."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ice.address import canonical, parse_ip
from ice.candidate import HOST, UDP, Candidate
from ice.checks.messages import Wire
from ice.checks.responder import Responder
from ice.config import IceConfig
from ice.description import Description
from ice.dialects.base import Dialect
from ice.dialects.draft03_checks import (
    GIVE_UP,
    RFC3489,
    ClassicResponder,
    ClassicSession,
    ClassicWire,
    own_credentials,
    peer_credentials,
)
from ice.sessions.session import IceSession

_LINE = re.compile(
    r"(?!\S+ +\S+ +(?i:udp|tcp)\S* +[0-9]+ )"  # a standard line would fit what follows
    r"(\S+) +([01](?:\.[0-9]{0,3})?) +(\S+) +(\S+) +(\S+) +([0-9]{1,5})"
    r"(?: +(\S+) +(\S+)(?: +(\S+) +([0-9]{1,5}))?)?"
)


class Draft03(Dialect):
    name = "draft-03"
    opt_in = True
    trickles = muxes_rtcp = has_stream_credentials = False
    final_offer = "never"
    socket_for_each_server = True  # §5.3.1
    block_for_each_family = True  # §9.1

    def recognises(self, lines: Sequence[str]) -> bool:
        return bool(_candidates(lines))

    def accepts(self, remote: Description) -> bool:
        return False

    def adapt(self, config: IceConfig) -> IceConfig:
        timeout = RFC3489.timeout + GIVE_UP
        return replace(config, consent=False, tcp=False, udp=True, timeout=timeout)

    def wire(self) -> Wire:
        return ClassicWire()

    def responder(self) -> Responder:
        return ClassicResponder(self.wire())

    def session_class(self, config: IceConfig) -> type[IceSession]:
        return ClassicSession

    def host_kinds(self, config: IceConfig, component: int, *, tcp: bool) -> list[str]:
        return [UDP]

    def write(self, description: Description) -> list[str]:
        """§9.1: one line has both RTP and RTCP. The q-values only have to be in order."""
        lines = []
        rtcp = {c.foundation: c for c in description.candidates if c.component == 2}
        for rank, rtp in enumerate(c for c in description.candidates if c.component == 1):
            # §5.1.1 wants the candidate's id to be unique among all streams, so it is taken from
            # the username fragment.
            name = own_credentials(description.credentials, rtp).ufrag[:6].encode().hex()
            words = [name, f"{max(1, 90 - rank) / 100:.2f}"]
            for candidate in filter(None, (rtp, rtcp.get(rtp.foundation))):
                ours = own_credentials(description.credentials, candidate)
                words += [ours.ufrag, ours.password, candidate.address, str(candidate.port)]
            lines.append(" ".join(words))
        return lines

    def read(self, lines: Sequence[str], usual: Description | None) -> Description | None:
        candidates = _candidates(lines)
        if not candidates:
            return None
        # The stream has no credentials of its own. Those of its first candidate stand in for them,
        # so that a change there counts as a restart.
        return Description(peer_credentials(candidates[0]), tuple(candidates))

    def goes_on(self, session: IceSession, remote: Description) -> bool:
        """Whether the first candidate is one that we know, so that this is no restart.

        A later candidate moves to the front when the peer gives up those before it (§9.3).
        """
        return remote.credentials in map(peer_credentials, session.remote_candidates.values())


def _candidates(lines: Sequence[str]) -> list[Candidate]:
    found = []
    for match in filter(None, map(_LINE.fullmatch, lines)):
        name, q, ufrag, password, address, port, *rtcp = match.groups()
        found.append(_candidate(name, 1, q, ufrag, password, address, int(port)))
        if rtcp[0]:
            where = rtcp[2] or address, int(rtcp[3] or int(port) + 1)
            found.append(_candidate(name, 2, q, rtcp[0], rtcp[1], *where))
    return list(filter(None, found))


def _candidate(
    name: str, component: int, q: str, ufrag: str, password: str, address: str, port: int
) -> Candidate | None:
    if not (parse_ip(address) and 0 < port < 65536 and (ufrag + password).isprintable()):
        return None
    priority, secrets = round(float(q) * 1000) << 20, (("ufrag", ufrag), ("pwd", password))
    return Candidate(
        name, component, UDP, priority, canonical(address), port, HOST, extensions=secrets
    )


DRAFT_03 = Draft03()
