"""The `m=` lines of a dialog, which keep their places from offer to offer (RFC 3264 §8)."""

from itertools import count

from sdp import Media, SessionDescription
from sipua.negotiation.descriptions.writer import declined
from sipua.negotiation.streams.media_stream import MediaStream

REUSE_LINES_FROM = 16  # some peers mishandle a reused m= line, so it is the last resort

MediaLine = MediaStream | Media


class MediaLines:
    """Each is a stream that we carry, or the line that declines one.

    An exchange changes them at once, and ends with `commit` or `rollback`.
    """

    def __init__(self) -> None:
        self.all: list[MediaLine] = []
        self.streams: list[MediaStream] = []
        self._before: list[MediaLine] = []

    def set(self, lines: list[MediaLine]) -> None:
        self.all = lines
        self.streams = [line for line in lines if isinstance(line, MediaStream)]

    def put(self, index: int, line: MediaLine) -> None:
        self.set([*self.all[:index], line, *self.all[index + 1 :]])

    def stream_before(self, index: int) -> MediaStream | None:
        """The one that was there when the exchange began."""
        line = self._before[index] if index < len(self._before) else None
        return line if isinstance(line, MediaStream) else None

    def free_index(self) -> int:
        """A new line, or in the end one that an earlier exchange has given up (§8.1)."""
        if len(self.all) >= REUSE_LINES_FROM:
            for index, (before, now) in enumerate(zip(self._before, self.all, strict=False)):
                if before is now and isinstance(now, Media):
                    return index
        return len(self.all)

    def free_mid(self, index: int) -> str:
        taken = {line.mid for line in self.all}
        return next(str(n) for n in count(index) if str(n) not in taken)

    def remove(self, index: int) -> None:
        """For our offer (§8.2). The stream goes on until the answer."""
        line = _empty()
        if stream := self.stream_before(index):
            line.mid = stream.mid
        self.put(index, line)

    def declined_by(self, answer: SessionDescription, stream: MediaStream) -> None:
        index = stream.index
        self.put(index, declined(answer.media[index]) if index < len(answer.media) else _empty())
        if stream not in self._before:
            stream.close()

    def decline_the_rest(self) -> None:
        """The peer's lines for which we have no stream."""
        self.all = [line if isinstance(line, MediaStream) else declined(line) for line in self.all]

    def close_removed(self) -> list[MediaStream]:
        """Returns the streams that the exchange has done away with."""
        gone = [s for s in self._before if isinstance(s, MediaStream) and s not in self.streams]
        for stream in gone:
            stream.close()
        return gone

    def commit(self) -> None:
        self._before = self.all

    def rollback(self) -> None:
        for stream in self.streams:
            if stream not in self._before:
                stream.close()
        self.set(self._before)


def _empty() -> Media:
    return Media.create("audio", 0, "RTP/AVP", ["0"])
