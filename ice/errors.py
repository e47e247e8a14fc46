"""What the ice package raises."""


class IceError(Exception):
    """`cause` is a stable word for programs; `str()` of the error is the explanation."""

    def __init__(self, cause: str, explanation: str) -> None:
        super().__init__(explanation)
        self.cause = cause
        self.explanation = explanation
