"""ICE, STUN and TURN. A program that wants ICE without SIP starts with `ice.aio.Transport`."""

from ice.candidate import Candidate
from ice.config import IceConfig, TurnServer
from ice.description import Credentials, Description
from ice.errors import IceError

__all__ = ["Candidate", "Credentials", "Description", "IceConfig", "IceError", "TurnServer"]
