"""Where the peer's data arrives, which need not be where its checks say (RFC 8445 §12.2)."""

from collections.abc import Callable, Iterable
from functools import partial

from ice.base import Path, Receiver


class Arrivals:
    """Passes one stream's data on, and records the paths on which it arrives.

    Only a path's first packet after each `take` comes through here. The base's route is then
    pointed straight at `deliver`, so the other packets cost nothing extra.
    """

    def __init__(self, deliver: Callable[[int, bytes], None], on_heard: Callable[[Path], None]):
        self._deliver = deliver
        self._on_heard = on_heard
        # For each path, the receiver of its first packet, and that of the later ones.
        self._routes: dict[Path, tuple[Receiver, Receiver]] = {}
        self._heard: list[Path] = []

    def route(self, path: Path) -> Receiver:
        """The receiver that a base is to call with data from that path."""
        if path not in self._routes:
            direct = partial(self._deliver, path[0].candidate.component)
            self._routes[path] = partial(self._first, path), direct
        return self._routes[path][0]

    def take(self) -> list[Path]:
        """Return the paths on which data has come since the last call, and begin to record anew."""
        heard, self._heard = self._heard, []
        for path in filter(self._owns, heard):
            path[0].routes[path[1]] = self.route(path)
        return heard

    def forget(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if self._owns(path):
                del path[0].routes[path[1]]
            self._routes.pop(path, None)

    def _owns(self, path: Path) -> bool:
        """Whether the base's route is still ours.

        Forks share bases, so another may have taken it.
        """
        return path[0].routes.get(path[1]) in self._routes.get(path, ())

    def _first(self, path: Path, data: bytes) -> None:
        path[0].routes[path[1]] = direct = self._routes[path][1]
        if path not in self._heard:
            self._heard.append(path)
            self._on_heard(path)
        direct(data)
