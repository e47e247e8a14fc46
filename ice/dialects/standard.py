"""The two standard versions, which share a wire format."""

from abc import ABC, abstractmethod

from ice.description import Description


class Dialect(ABC):
    name: str
    options: tuple[str, ...]
    keeps_roles_on_restart: bool

    @abstractmethod
    def with_peer(self, remote: Description) -> "Dialect":
        """What to speak with a peer that sent this description."""

    @abstractmethod
    def proposed_pacing(self, configured: int) -> int | None: ...

    @abstractmethod
    def ta(self, configured: int, remote: Description) -> float:
        """Seconds between two checks."""


class Rfc5245(Dialect):
    name = "rfc5245"
    options = ()
    keeps_roles_on_restart = False  # §5.2

    def with_peer(self, remote: Description) -> Dialect:
        return self

    def proposed_pacing(self, configured: int) -> int | None:
        return None

    def ta(self, configured: int, remote: Description) -> float:
        return max(configured, remote.pacing or 0, 20) / 1000  # §16.1


class Rfc8445(Dialect):
    name = "rfc8445"
    options = ("ice2",)
    keeps_roles_on_restart = True  # §6.1.1

    def with_peer(self, remote: Description) -> Dialect:
        return self if "ice2" in remote.options else RFC5245

    def proposed_pacing(self, configured: int) -> int | None:
        return configured

    def ta(self, configured: int, remote: Description) -> float:
        return max(configured, remote.pacing or 50) / 1000  # §14.2


RFC5245 = Rfc5245()
RFC8445 = Rfc8445()
