"""How a negotiation's lines stand as media blocks in SDP. Here, each line is one block."""

from sdp import SessionDescription
from sipua.negotiation.streams.transport import StreamTransport


class Blocks:
    def read_offer(self, offer: SessionDescription) -> SessionDescription:
        """The peer's offer, with one line for each stream."""
        return offer

    def read_answer(self, answer: SessionDescription) -> SessionDescription:
        return answer

    def write(
        self, sdp: SessionDescription, transports: dict[int, StreamTransport], *, is_offer: bool
    ) -> None:
        """Put our blocks in place of the lines. `transports` are those of the streams' lines."""

    def commit(self) -> None:
        """The exchange is complete."""
