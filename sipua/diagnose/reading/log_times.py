"""The times in a log, whose lines may lack the year, the date, or any time at all."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from math import inf

DAY = 86400
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_CLOCK = re.compile(r"(?<![\d:.])(\d\d):(\d\d):(\d\d)(?:[.,](\d{1,9}))?(?!\d)")
_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)")
_DAY_OF_MONTH = re.compile(rf"({'|'.join(_MONTHS)}) {{1,2}}(\d\d?) ")
_DELAY = re.compile(r"\+(\d{1,10}\.\d{1,9}) ")
NO_YEAR = 1972  # a leap year that nobody will take for the true one


class LogClock:
    """Gives each message of a log its time. A log names no time zone, so it is read as UTC.

    `resolution` is how exact the last time was, in seconds. Where the log has no time, it is
    infinite, and messages are put a second apart to keep their order.
    """

    def __init__(self) -> None:
        self.resolution = inf
        self._midnight, self._last = 0.0, 0.0

    def read(self, text: str) -> float:
        """The time of the next message, from the text that announces it."""
        if delay := _DELAY.match(text):  # ngrep -T, whose first delay means nothing
            self._last += float(delay[1]) if self.resolution != inf else 0
            self.resolution = 1e-6
        elif clocks := _CLOCK.findall(text):
            hours, minutes, seconds, fraction = max(clocks, key=lambda clock: len(clock[3]))
            of_day = int(hours) * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction}0")
            if not self._read_date(text) and self._midnight + of_day < self._last - DAY / 2:
                self._midnight += DAY
            self._last, self.resolution = self._midnight + of_day, 10.0 ** -len(fraction)
        elif self.resolution == inf:
            self._last += 1
        return self._last

    def _read_date(self, text: str) -> bool:
        if date := _DATE.search(text):
            year, month, day = map(int, date.groups())
        elif date := _DAY_OF_MONTH.search(text):
            year, month, day = NO_YEAR, _MONTHS.index(date[1]) + 1, int(date[2])
        else:
            return False
        with suppress(ValueError):
            if 1970 <= year < 2200:
                self._midnight = datetime(year, month, day, tzinfo=UTC).timestamp()
                return True
        return False
