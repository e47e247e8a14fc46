"""A pcap file of raw IP packets, made up from what sockets sent and received."""

import logging
import os
import struct
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import BinaryIO

from ice.address import Address
from sipua.errors import UsageError

TCP, UDP = 6, 17
FIN, SYN, PSH, ACK = 1, 2, 8, 16
_LINKTYPE_RAW = 101

log = logging.getLogger("sipua")
_files: dict[Path, "PcapFile"] = {}


class PcapFile:
    """An open capture file. Agents in one process that name the same path share one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None
        self._users = 0

    @classmethod
    def open(cls, path: Path) -> "PcapFile":
        """Open the file, or join its other users. Raises UsageError if it cannot be written.

        A file that this process has written before is appended to, and any other is replaced.
        """
        try:
            known = _files.get(path.resolve())
            shared = known or cls(path)
            if shared._file is None:
                # Only its owner may read it: it holds in the clear what TLS hid.
                mode = "ab" if known else "wb"
                shared._file = open(path, mode, opener=lambda p, f: os.open(p, f, 0o600))  # type: ignore[assignment]  # noqa: SIM115
                assert shared._file
                if not known or not path.stat().st_size:
                    header = (0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, _LINKTYPE_RAW)
                    shared._file.write(struct.pack("<IHHiIII", *header))
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", error)
            raise UsageError(f"cannot capture to {path}: {why}") from None
        _files[path.resolve()] = shared
        shared._users += 1
        return shared

    def udp(self, time: float, source: Address, destination: Address, data: bytes) -> None:
        header = struct.pack("!HHHH", source[1], destination[1], 8 + len(data), 0)
        self._write(time, source[0], destination[0], UDP, header + data)

    def tcp(
        self,
        time: float,
        ends: tuple[Address, Address],
        numbers: tuple[int, int],
        flags: int,
        data: bytes,
    ) -> None:
        """Write a segment. `numbers` are its sequence and acknowledgement numbers."""
        (source, ours), (destination, theirs) = ends
        sequence, acknowledged = (number % 2**32 for number in numbers)
        fields = (ours, theirs, sequence, acknowledged, 5 << 4, flags, 65535, 0, 0)
        self._write(time, source, destination, TCP, struct.pack("!HHIIBBHHH", *fields) + data)

    def close(self) -> None:
        self._users -= 1
        if self._file and not self._users:
            try:
                self._file.close()
            except OSError as error:
                self._give_up(error)
            self._file = None

    def _write(
        self, time: float, source: str, destination: str, protocol: int, data: bytes
    ) -> None:
        ends = ip_address(source).packed + ip_address(destination).packed
        if self._file is None or len(ends) not in (8, 32):
            return
        if len(ends) == 8:
            header = struct.pack("!BxH4xBB2x", 0x45, min(20 + len(data), 65535), 64, protocol)
        else:
            header = struct.pack("!IHBB", 6 << 28, len(data), protocol, 64)
        packet = header + ends + data
        record = struct.pack("<4I", *divmod(int(time * 10**6), 10**6), len(packet), len(packet))
        try:
            self._file.write(record + packet)
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        """Stop capturing and log why, since a full disk is no reason to drop calls."""
        log.warning("the capture %s is cut short: %s", self._path, error.strerror)
        with suppress(OSError):
            if self._file:
                self._file.close()
        self._file = None
