"""SIP over WebSocket (RFC 7118), on the sans-I/O layer of the websockets package."""

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import Protocol, State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from ice.address import format_host
from sipua.net.flow import StreamFlow
from sipua.sip.parser import MAX_MESSAGE

_SIP = [Subprotocol("sip")]


class WebSocketFlow(StreamFlow):
    """A flow in which each SIP message is one WebSocket message."""

    def start(self, path: str) -> None:
        """Begin the handshake: request `path` as a client, or await a request as a server."""
        self._unsent: list[bytes] = []
        self._fragments: list[bytes] = []
        self._protocol: Protocol
        self._await_the_rest()  # of the handshake
        if self.inbound:
            self._protocol = ServerProtocol(subprotocols=_SIP, max_size=MAX_MESSAGE)
            return
        target = self.target
        host = target.name or target.ip
        uri = WebSocketURI(
            target.transport == "wss", format_host(host).strip("[]"), target.port, path, ""
        )
        self._protocol = client = ClientProtocol(uri, subprotocols=_SIP, max_size=MAX_MESSAGE)
        client.send_request(client.connect())
        self._flush()

    def send(self, data: bytes) -> None:
        if self._protocol.state is State.CONNECTING:
            self._unsent.append(data)
        elif self._protocol.state is State.OPEN:
            try:
                data.decode()
            except UnicodeDecodeError:
                self._protocol.send_binary(data)
            else:
                self._protocol.send_text(data)
            self._flush()

    def ping(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_ping(b"")
            self._flush()

    def _receive(self, data: bytes) -> None:
        protocol = self._protocol
        protocol.receive_data(data)
        events = protocol.events_received()
        if events and not self._fragments:
            self._slow.cancel()
        for event in events:
            if isinstance(event, Request) and isinstance(protocol, ServerProtocol):
                if not protocol.eof_sent:  # frames that came too early may have ended it
                    protocol.send_response(protocol.accept(event))
            elif isinstance(event, Frame) and protocol.state is not State.CONNECTING:
                self._receive_frame(event)
        self._flush()
        if problem := protocol.handshake_exc or protocol.parser_exc:
            self.close(f"WebSocket failed: {problem}")
        elif protocol.eof_sent or protocol.state in (State.CLOSING, State.CLOSED):
            self.close("the other end closed the WebSocket")
        elif protocol.state is State.OPEN:
            unsent, self._unsent = self._unsent, []
            for message in unsent:
                self.send(message)
            if self._fragments or not events:
                self._await_the_rest()

    def _receive_frame(self, frame: Frame) -> None:
        self._active = True
        if frame.opcode is Opcode.PONG:
            self.receive_pong()
        elif frame.opcode in (Opcode.TEXT, Opcode.BINARY, Opcode.CONT) and not self.closed:
            self._fragments += [bytes(frame.data)] if frame.data else []
            if frame.fin:
                message, self._fragments = b"".join(self._fragments), []
                self._deliver(message)

    def _flush(self) -> None:
        for data in filter(None, self._protocol.data_to_send()):
            self._connection.send(data)
