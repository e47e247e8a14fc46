"""Where the peer's data arrives, which need not be where its checks say (RFC 8445 §12.2)."""

from collections.abc import Callable, Iterable
from functools import partial

from ice.base import Path, Receiver


class Arrivals:
    """Hands one stream's data on, and notes the paths along which it comes.

    Only a path's first packet since the last `take` is looked at. It then points the base's route
    straight at `deliver`, so the other packets cost nothing here.
    """

    def __init__(self, deliver: Callable[[int, bytes], None], on_heard: Callable[[Path], None]):
        self._deliver = deliver
        self._on_heard = on_heard
        self._routes: dict[Path, tuple[Receiver, Receiver]] = {}  # for the first, and the rest
        self._heard: list[Path] = []

    def route(self, path: Path) -> Receiver:
        """What the base is to call with data from that path."""
        if path not in self._routes:
            direct = partial(self._deliver, path[0].candidate.component)
            self._routes[path] = partial(self._first, path), direct
        return self._routes[path][0]

    def take(self) -> list[Path]:
        """The paths along which data has come since the last time."""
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
        """Forks share their bases, so the route may have gone to another one since."""
        return path[0].routes.get(path[1]) in self._routes.get(path, ())

    def _first(self, path: Path, data: bytes) -> None:
        path[0].routes[path[1]] = direct = self._routes[path][1]
        if path not in self._heard:
            self._heard.append(path)
            self._on_heard(path)
        direct(data)
