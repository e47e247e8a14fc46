"""ICE, STUN and TURN. `ice.aio.Transport` is the way in for programs that want ICE without SIP."""

from ice.candidate import Candidate
from ice.config import IceConfig, TurnServer
from ice.description import Credentials, Description
from ice.errors import IceError

__all__ = ["Candidate", "Credentials", "Description", "IceConfig", "IceError", "TurnServer"]
