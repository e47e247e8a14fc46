"""Candidates that follow their offer or answer, in SDP fragments (RFC 8838, RFC 8840)."""

from ice.agent import Agent
from ice.session import State
from sdp import Media, SessionDescription
from sipua.negotiation.stream import Stream

CONTENT_TYPE = "application/trickle-ice-sdpfrag"
PACKAGE = "trickle-ice"
OPTION = "trickle"


def next_fragment(agent: Agent, streams: list[Stream]) -> SessionDescription | None:
    """All candidates of each stream that has news, as §4.4 wants every INFO to be complete."""
    fragment = SessionDescription()
    for stream in streams:
        transport = stream.transport
        ice, told = transport.ice, transport.described
        if ice is None or ice.proposed or ice.state is not State.RUNNING:
            continue
        if told is None or told.complete:
            continue
        if not ice.latest.unpublished() and transport.gatherer.gathering:
            continue
        transport.described = now = agent.describe(ice)
        media = Media.create("audio", 9, "RTP/AVP", ["0"])
        media.mid = stream.mid or str(stream.index)
        media.ice_ufrag, media.ice_pwd = now.credentials.ufrag, now.credentials.password
        media.candidates = now.candidates
        media.end_of_candidates = now.complete
        fragment.media.append(media)
    return fragment if fragment.media else None


def accept_fragment(fragment: SessionDescription, streams: list[Stream]) -> list[Media]:
    """Returns the parts that fit no session: they may have overtaken their offer or answer."""
    unmatched = []
    for position, media in enumerate(fragment.media):
        remote = fragment.ice_of(media)
        if remote is None:
            continue
        sessions = [(stream.mid, stream.transport.session) for stream in streams]
        same_peer = [(mid, s) for mid, s in sessions if s and s.remote == remote.credentials]
        named = [s for mid, s in same_peer if mid == media.mid]
        # A peer that got no mid from us invents its own, so fall back on the order.
        session = next(iter(named or [s for _, s in same_peer[position:]]), None)
        if session:
            session.add_remote(remote.candidates)
        else:
            media.ice_ufrag, media.ice_pwd = remote.credentials.ufrag, remote.credentials.password
            unmatched.append(media)
    return unmatched
