"""The ways in which a file or a frame cannot be read."""


class NotCaptureError(ValueError):
    """The file is of some other kind."""


class DamagedError(ValueError):
    """Nothing more can be read, but the frames so far are good. It may carry the reason."""


class UnreadFrameError(ValueError):
    """One frame is not understood. The text completes the sentence "3 packet(s) ..."."""


class ForeignFrameError(UnreadFrameError):
    """A frame is of a protocol that is no part of a call, so nothing is lost with it."""
