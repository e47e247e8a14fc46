"""Maps a negotiation's streams to the media blocks (`m=` sections) of an SDP."""

from sdp import SessionDescription
from sipua.negotiation.streams.transport import StreamTransport


class Blocks:
    """The usual mapping, with one block for each stream. `Anat` overrides it."""

    def read_offer(self, offer: SessionDescription) -> SessionDescription:
        """Return the peer's offer with one `m=` line for each stream."""
        return offer

    def read_answer(self, answer: SessionDescription) -> SessionDescription:
        return answer

    def write(
        self, sdp: SessionDescription, transports: dict[int, StreamTransport], *, is_offer: bool
    ) -> None:
        """Replace the lines of `sdp` by our blocks. `transports` is keyed by stream index."""

    def commit(self) -> None:
        """Keep the layout of the exchange that has just been completed."""
