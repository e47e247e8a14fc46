"""A wrapper around the network that writes all our traffic to a pcap file, without privileges."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from ice.address import Address, is_unspecified
from ice.environment import (
    Connection,
    DatagramSocket,
    Environment,
    Listener,
    Network,
    Tls,
    TlsIdentity,
    ignore,
)
from sipua.net.pcap import ACK, FIN, PSH, SYN, PcapFile

_SEGMENT = 32_000


def captured(env: Environment, file: PcapFile) -> Environment:
    """The same environment, with everything that it sends and receives written to `file`."""
    return replace(env, network=cast(Network, _Network(env, file)))


class _Network:
    def __init__(self, env: Environment, file: PcapFile) -> None:
        self.inner, self.now, self.file = env.network, env.unix_time, file

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def bind(
        self, address: Address, receive: Callable[[bytes, Address], None], dscp: int = 0
    ) -> DatagramSocket:
        return _Socket(self, address, receive, dscp)

    def listen(
        self,
        address: Address,
        accept: Callable[[Connection], None],
        dscp: int = 0,
        tls: TlsIdentity | None = None,
    ) -> Listener:
        return self.inner.listen(
            address, lambda inner: accept(_Connection(self, inner, inbound=True)), dscp, tls
        )

    def connect(
        self, source: str, remote: Address, tls: Tls | None = None, dscp: int = 0
    ) -> Connection:
        return _Connection(self, self.inner.connect(source, remote, tls, dscp), inbound=False)


class _Socket:
    def __init__(
        self, net: _Network, address: Address, receive: Callable[[bytes, Address], None], dscp: int
    ) -> None:
        def received(data: bytes, source: Address) -> None:
            net.file.udp(net.now(), source, self._facing(source), data)
            receive(data, source)

        self._net = net
        self._inner = net.inner.bind(address, received, dscp)
        self.address = self._inner.address

    def report_unreachable(self, callback: Callable[[Address, str], None], /) -> None:
        self._inner.report_unreachable(callback)

    def expect_many(self) -> None:
        self._inner.expect_many()

    def send(self, data: bytes, destination: Address, /) -> None:
        if len(data) < 65_528:
            self._net.file.udp(self._net.now(), self._facing(destination), destination, data)
        self._inner.send(data, destination)

    def sender(self, destination: Address, /) -> Callable[[bytes], None]:
        return lambda data: self.send(data, destination)

    def close(self) -> None:
        self._inner.close()

    def _facing(self, peer: Address) -> Address:
        """Our address as used towards `peer`, for a socket that is bound to all addresses."""
        ip, port = self.address
        return (self._net.inner.route(peer[0]) or ip) if is_unspecified(ip) else ip, port


class _Connection:
    """Records a connection as TCP segments, which are made up from the bytes that pass.

    For TLS, the file gets the plain text.
    """

    def __init__(self, net: _Network, inner: Connection, *, inbound: bool) -> None:
        self._on_data: Callable[[bytes], None] = ignore
        self._on_close: Callable[[str], None] = ignore
        self.local, self.remote = inner.local, inner.remote
        self._net = net
        self._inner = inner
        self._inbound = inbound
        self._next = {True: 0, False: 0}  # the next sequence number: ours (True) and the peer's
        self._waiting: list[bytes] = []
        self._over = False
        inner.read(self._received, self._closed)
        self._segment(not inbound, SYN)

    @property
    def established(self) -> bool:
        return self._inner.established

    def read(self, on_data: Callable[[bytes], None], on_close: Callable[[str], None], /) -> None:
        self._on_data, self._on_close = on_data, on_close

    def send(self, data: bytes, /) -> None:
        self._waiting.append(data)
        self._inner.send(data)
        self._catch_up()

    def close(self) -> None:
        self._finish(ours=True)
        self._inner.close()

    def _received(self, data: bytes) -> None:
        self._catch_up()
        self._data(False, data)
        self._on_data(data)

    def _closed(self, reason: str) -> None:
        self._finish(ours=False)
        self._on_close(reason)

    def _catch_up(self) -> None:
        """Record the handshake and the queued data, once the connection is established.

        Data for a connection that never came up was never on the wire, so it is not recorded.
        """
        if self._inner.established and not self._over:
            if not self._next[self._inbound]:
                self._segment(self._inbound, SYN | ACK)
            while self._waiting:
                self._data(True, self._waiting.pop(0))

    def _finish(self, *, ours: bool) -> None:
        self._catch_up()
        if self._next[self._inbound] and not self._over:
            self._segment(ours, FIN | ACK)
        self._over = True

    def _data(self, ours: bool, data: bytes) -> None:
        for start in range(0, len(data), _SEGMENT):
            self._segment(ours, PSH | ACK, data[start : start + _SEGMENT])

    def _segment(self, ours: bool, flags: int, data: bytes = b"") -> None:
        ends = (self.local, self.remote) if ours else (self.remote, self.local)
        numbers = self._next[ours], self._next[not ours]
        self._net.file.tcp(self._net.now(), ends, numbers, flags, data)
        self._next[ours] += len(data) + bool(flags & (SYN | FIN))
