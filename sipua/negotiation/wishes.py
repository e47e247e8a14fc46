"""The changes that are waiting for our next offer."""

from dataclasses import dataclass, field

from rtp.codecs import Codec


@dataclass(slots=True)
class Wishes:
    """Changes to make in an offer. It is false when there are none.

    `hold` and `codec` are None to leave things as they are. `add` is a number of new streams, and
    `remove` holds the indices of streams to end.
    """

    restart: dict[int, str] = field(default_factory=dict)  # the reason, by stream
    hold: bool | None = None
    codec: Codec | None = None
    add: int = 0
    remove: set[int] = field(default_factory=set)
    refresh: bool = False  # an offer, though nothing is to change

    def __bool__(self) -> bool:
        changes = self.restart or self.codec or self.add or self.remove
        return bool(changes) or self.hold is not None or self.refresh

    def then(self, later: "Wishes") -> "Wishes":
        """Merge with wishes that were made later, which win where the two conflict."""
        return Wishes(
            self.restart | later.restart,
            self.hold if later.hold is None else later.hold,
            later.codec or self.codec,
            self.add + later.add,
            self.remove | later.remove,
            self.refresh or later.refresh,
        )
