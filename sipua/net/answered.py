"""Server transactions that have sent their final response, and stay to absorb retransmissions."""

from collections import OrderedDict

from sipua.sip.transaction import ServerTransaction

MAX_ANSWERED = 100_000
MAX_ANSWERED_BYTES = 64 << 20


class AnsweredTransactions:
    """Bounds the number and size of answered transactions, by ending the oldest early.

    Refusing new requests instead would let a flood block every BYE.
    """

    def __init__(self) -> None:
        self._sizes: OrderedDict[ServerTransaction, int] = OrderedDict()
        self._bytes = 0

    def add(self, transaction: ServerTransaction, size: int) -> None:
        self._sizes[transaction] = size
        self._bytes += size
        while len(self._sizes) > MAX_ANSWERED or self._bytes > MAX_ANSWERED_BYTES:
            oldest = next(iter(self._sizes))
            self.discard(oldest)
            oldest.terminate()

    def discard(self, transaction: ServerTransaction) -> None:
        self._bytes -= self._sizes.pop(transaction, 0)
