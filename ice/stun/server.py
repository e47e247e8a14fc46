"""A STUN server for demos and tests: Binding requests, without authentication."""

from ice.address import Address
from ice.environment import Network
from ice.stun.message import Attribute, Class, Method, StunError, StunMessage


class StunServer:
    def __init__(self, network: Network, address: Address) -> None:
        self._socket = network.bind(address, self._receive)
        self.address = self._socket.address

    def close(self) -> None:
        self._socket.close()

    def _receive(self, data: bytes, source: Address) -> None:
        try:
            request = StunMessage.decode(data)
        except StunError:
            return
        if request.method == Method.BINDING and request.kind is Class.REQUEST:
            response = request.success().set_address(Attribute.XOR_MAPPED_ADDRESS, source)
            self._socket.send(response.encode(), source)
