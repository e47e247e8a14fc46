"""What every codec offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec

from rtp.conceal import Concealer


class Encoder(ABC):
    __slots__ = ()

    @abstractmethod
    def encode(self, pcm: bytes) -> bytes: ...

    def expect_loss(self, share: float) -> None:  # noqa: B027
        """The peer reports that this share of our packets is lost."""


class Decoder(ABC):
    """Conceals loss by repeating the last pitch period, unless the codec knows better."""

    __slots__ = ("_concealer",)

    def __init__(self, sample_rate: int) -> None:
        self._concealer = Concealer(sample_rate)

    @abstractmethod
    def decode(self, payload: bytes) -> bytes:
        """Empty for a payload that makes no sense."""

    def play(self, payload: bytes) -> bytes:
        """Decode the next packet of a stream, blending in from concealment if there was some."""
        return self._concealer.follow(self.decode(payload))

    def remember(self, pcm: bytes) -> None:
        """What has lately been decoded and played without `play`, for concealment to go on from."""
        self._concealer.remember(pcm)

    def conceal(self, samples: int, following: bytes | None = None) -> bytes:
        """`following` is the packet right after the gap, if it has come."""
        return self._concealer.fill(samples)

    def skip(self, payload: bytes) -> None:
        """Leave a packet out, to shorten the delay."""
        self._concealer.skip(self.decode(payload))


@dataclass(frozen=True, slots=True, eq=False)
class Codec:
    """`clock_rate` is that of the timestamps, which G.722 gets wrong on purpose."""

    name: str
    payload_type: int
    clock_rate: int
    sample_rate: int
    encoder: Callable[[], Encoder]
    decoder: Callable[[], Decoder]
    channels: int | None = None
    parameters: str = ""
    packet_times: tuple[int, ...] = (10, 20, 30, 40, 50, 60)
    loss_robustness: float = 25.1  # Bpl of G.113 for G.711 with concealment
    module: str | None = None
    ticks_in: Callable[[bytes], int] = len  # how much audio a payload holds, in timestamp units
    frame_size: int = field(init=False)  # bytes of PCM in 20 ms

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame_size", 2 * self.sample_rate // 50)

    @property
    def installed(self) -> bool:
        return self.module is None or find_spec(self.module) is not None
