"""What two agents tell each other about a stream (RFC 8445 §5.3)."""

import base64
from dataclasses import dataclass, field
from random import Random

from ice.candidate import Candidate


@dataclass(frozen=True, slots=True)
class Credentials:
    """One agent's username fragment and password: `a=ice-ufrag` and `a=ice-pwd` in SDP."""

    ufrag: str
    password: str = field(repr=False)

    @classmethod
    def generate(cls, rng: Random) -> "Credentials":
        """Make new credentials from `rng`. For real use, pass `random.SystemRandom()`."""
        # Base64's alphabet is ice-char. 48 and 144 bits, where 24 and 128 are required.
        text = base64.b64encode(rng.randbytes(24)).decode()
        return cls(text[:8], text[8:])

    @property
    def key(self) -> bytes:
        """The password as bytes, which is the key for a check's MESSAGE-INTEGRITY."""
        return self.password.encode()


@dataclass(frozen=True, slots=True)
class Description:
    """What one agent tells its peer about a stream: its credentials and its candidates.

    `lite` says that it is a lite agent, and `options` are its ICE options, such as `ice2`. `pacing`
    is the time between checks that it proposes, in milliseconds. `complete` says that no more
    candidates will follow.
    """

    credentials: Credentials
    candidates: tuple[Candidate, ...] = ()
    lite: bool = False
    options: tuple[str, ...] = ()
    pacing: int | None = None
    complete: bool = False
