"""Receives SRTP whose packets name their master key by an MKI (RFC 3711 §3.1, §3.4).

pylibsrtp knows nothing of MKIs. The field is neither encrypted nor authenticated, so we cut it out
and pass the rest to an ordinary cipher for the key that it names.
"""

from rtp.packet import HEADER, VERSION_2
from rtp.srtp import Cipher, MasterKey, Suite

_STRIDE = 0x4000  # libsrtp follows a jump of up to half the range of sequence numbers.
_MAX_STRIDES = 256  # This bounds the work for one packet, and covers a day of audio.


class _Key:
    """The cipher of one master key, which can catch up with packets sent under other keys."""

    def __init__(self, suite: Suite, secret: bytes) -> None:
        self.cipher = Cipher(suite, secret, inbound=True)
        self._secret = secret
        self._sealer: Cipher | None = None
        self._reached: dict[int, int] = {}  # the packet index, by SSRC

    def catch_up(self, ssrc: int, index: int) -> None:
        """Advance the rollover counter, which goes on counting when the key changes (§3.3.1).

        pylibsrtp cannot set it, so the cipher is shown empty packets that we seal ourselves.
        They never leave this method.
        """
        for at in range(self._reached.get(ssrc, 0) + _STRIDE, index + 1, _STRIDE)[:_MAX_STRIDES]:
            self._sealer = self._sealer or Cipher(self.cipher.suite, self._secret, inbound=False)
            self.cipher.rtp(
                self._sealer.rtp(HEADER.pack(VERSION_2, 0, at & 0xFFFF, 0, ssrc)) or b""
            )
            self._reached[ssrc] = at


class KeyRing:
    """An inbound `Cipher` for one or more master keys, each with an MKI of the same length."""

    def __init__(self, suite: Suite, keys: tuple[MasterKey, ...]) -> None:
        self.suite = suite
        self.replays = 0
        self.failures = 0
        self._keys: dict[bytes, _Key] = {}  # by MKI
        self._mki_size = 0
        self._highest: dict[int, tuple[int, _Key]] = {}  # by SSRC: a packet index, and its key
        self.use(keys)

    def shares_a_key(self, suite: Suite, keys: tuple[MasterKey, ...]) -> bool:
        return any(self._find(suite, key.secret) for key in keys)

    def use(self, keys: tuple[MasterKey, ...]) -> None:
        """Replace the keys. One that stays keeps its replay window."""
        suite = self.suite
        self._keys = {k.mki: self._find(suite, k.secret) or _Key(suite, k.secret) for k in keys}
        self._mki_size = len(keys[0].mki)

    def rtp(self, data: bytes) -> bytes | None:
        return self._open(data, self.suite.rtp_tag_size, is_rtp=True)

    def rtcp(self, data: bytes) -> bytes | None:
        return self._open(data, self.suite.rtcp_tag_size, is_rtp=False)

    def _find(self, suite: Suite, secret: bytes) -> _Key | None:
        return next((key for key in self._keys.values() if key.cipher.has(suite, secret)), None)

    def _open(self, data: bytes, tag_size: int, *, is_rtp: bool) -> bytes | None:
        end = len(data) - tag_size
        start = end - self._mki_size
        attempts = []
        if start >= HEADER.size and (named := self._keys.get(data[start:end])):
            attempts.append((named, data[:start] + data[end:]))
        if len(self._keys) == 1:  # The peer may have announced an MKI that it does not send.
            attempts.append((next(iter(self._keys.values())), data))
        for key, packet in attempts:
            replays = key.cipher.replays
            if clear := self._open_rtp(key, packet) if is_rtp else key.cipher.rtcp(packet):
                return clear
            if key.cipher.replays > replays:
                self.replays += 1
                return None
        self.failures += 1
        return None

    def _open_rtp(self, key: _Key, packet: bytes) -> bytes | None:
        sequence, ssrc = int.from_bytes(packet[2:4]), int.from_bytes(packet[8:12])
        index, last_key = self._highest.get(ssrc, (sequence, key))
        if last_key is not key:
            key.catch_up(ssrc, index)
        clear = key.cipher.rtp(packet)
        if clear and (ahead := (sequence - index) & 0xFFFF) < 0x8000:
            self._highest[ssrc] = index + ahead, key
        return clear
