"""What was wrong with a call that no single event showed. It is judged as the call ends."""

from collections.abc import Iterator

from ice.sessions.session import SessionState
from ice.streams.inflow import SILENT_AFTER
from sipua.media.audio_stream import AudioStream
from sipua.media.encryption import Encryption
from sipua.negotiation.streams.transport import StreamTransport

SETTLED_AFTER = 10.0  # linphone's final offer can take 3 s, and baresip's checks 7 s
HANDSHAKE_DUE = 3.0  # time for two retransmissions
ENOUGH_PACKETS = 100


def of_ice(
    transport: StreamTransport, now: float, *, controlling: bool
) -> Iterator[tuple[str, str]]:
    session = transport.session
    if session is None or controlling or now - session.started_at < SETTLED_AFTER:
        return
    if session.checklist.best(1) and not session.checklist.selected(1):
        yield (
            "not-nominated",
            "Checks succeeded, but the peer never nominated a pair, though it had to. Audio used "
            "the best pair. Look at the peer's ICE role, or let this side make the call.",
        )
    elif session.state is SessionState.COMPLETED and transport.differs_from_sdp:
        yield (
            "no-final-offer",
            "The selected pair is not the one in the SDP, and the peer, which controlled, sent no "
            "final offer. Audio is not harmed, unless a firewall or recorder goes by the SDP.",
        )


def of_encryption(encryption: Encryption) -> Iterator[tuple[str, str]]:
    if (waited := encryption.handshake_age) > HANDSHAKE_DUE:
        yield (
            "dtls-failed",
            f"The DTLS handshake had not ended after {waited:.0f} s, so no audio went either way. "
            "The peer does not take part in it, or its packets do not reach us.",
        )


def of_audio(audio: AudioStream) -> Iterator[tuple[str, str]]:
    direction = audio.agreement.direction
    if not (direction.sends and direction.receives) or audio.packets_sent < ENOUGH_PACKETS:
        return
    stats = audio.stats
    if not stats.packets_received and stats.packets_rejected:
        yield (
            "srtp-mismatch",
            f"All {stats.packets_rejected} packets from the peer failed decryption: it does not "
            "use the keys in the SDP that we got.",
        )
    elif not stats.packets_received:
        known = (
            "Its RTCP arrives, so the path works, and the peer probably sends no audio."
            if audio.packets_heard
            else "From here we cannot tell whether it sends none, or a NAT or firewall drops it. "
            "Capture at the peer, or use ICE on both sides."
        )
        yield "one-way-audio", f"We sent {stats.packets_sent} RTP packets and got none. {known}"
    elif audio.silence > SILENT_AFTER:
        yield (
            "one-way-audio",
            f"Neither RTP nor RTCP came from the peer in the last {audio.silence:.0f} s of the "
            "call. Either it stopped sending, or it sent where we no longer received.",
        )
    elif audio.reports_heard > 2 and stats.peer_packets_lost is None:
        yield (
            "one-way-audio",
            f"The peer's RTCP never mentions our {stats.packets_sent} RTP packets. Either a NAT "
            "or firewall on its side drops them, or it leaves them out of its reports.",
        )
