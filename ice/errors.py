"""What the ice package raises."""


class IceError(Exception):
    """ICE could not gather candidates, or could not find or keep a path.

    `cause` is a stable word for programs to test, such as `no-address`. `explanation` is a sentence
    for people, and is also what `str()` gives.
    """

    def __init__(self, cause: str, explanation: str) -> None:
        super().__init__(explanation)
        self.cause = cause
        self.explanation = explanation
