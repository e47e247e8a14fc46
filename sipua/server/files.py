"""Confines the files that clients play and record to the folder `http.files`."""

import os
from pathlib import Path, PureWindowsPath

from sipua import ConfigError
from sipua.server.errors import RefusedError


class Folder:
    """Turns a client's file name into a path within the folder. Its methods block on the disk."""

    def __init__(self, path: str | None) -> None:
        if path is not None and not os.path.isdir(path):
            raise ConfigError(f"http.files: {path!r} is not a folder")
        self._root = None if path is None else Path(path).resolve()

    def existing(self, name: str) -> Path:
        path = self._confined(name)
        if not os.path.isfile(path):  # a pipe or a device would hold a thread for ever
            raise RefusedError(404, "no-file", f"there is no file {name!r}")
        return path

    def create(self, name: str) -> Path:
        path = self._confined(name)
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise RefusedError(409, "exists", f"{name!r} exists already") from None
        except OSError as error:
            words = f"cannot record to {name!r}: {error.strerror}"
            raise RefusedError(400, "cannot-record", words) from None
        return path

    def _confined(self, name: str) -> Path:
        if self._root is None:
            raise RefusedError(403, "no-folder", "files need a folder: set http.files")
        if not name.isprintable():
            raise RefusedError(400, "usage", f"{name!r} cannot be the name of a file")
        given = PureWindowsPath(name)  # which knows both kinds of slash, and drives
        if not given.anchor and ".." not in given.parts:
            path = Path(os.path.realpath(self._root / name))
            if self._root in path.parents:
                return path
        raise RefusedError(403, "outside-folder", f"{name!r} is not within http.files")
