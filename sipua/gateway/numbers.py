"""Telephone numbers: from how people dial them to E.164, and on to how a trunk wants them."""

import re
from dataclasses import dataclass
from typing import Literal
from urllib.parse import unquote

Format = Literal["e164", "digits", "national"]

_NUMBER = re.compile(r"\+[0-9]{1,15}|[0-9*#]{1,32}")
_USER = re.compile(r"sips?:([^@;]*+(?:@[^@;?]*+(?=@))*+)[^@]*@|tel:([^;]*)", re.IGNORECASE)
_SCHEME = re.compile(r"(?<![A-Za-z0-9:])(?:sips?|tel):", re.IGNORECASE)
_BRACKETS_IN_VALUE = re.compile(r'="<[^<>"]*+>"')  # as in +sip.instance="<urn:uuid:...>"
_SEPARATORS = re.compile(r"[\s().\-/\u2010-\u2015]")


def user_of(uri: str) -> str:
    """The user part of a SIP URI or the number of a tel URI, without parameters such as `;npdi`."""
    match = _USER.match(uri)
    return unquote(match[1] or match[2] or "") if match else ""


def uri_in(address: str) -> str:
    """The URI in the value of a To field that the parser has accepted, slips included."""
    text = _BRACKETS_IN_VALUE.sub("", address).rpartition("<")[2].partition(">")[0]
    scheme = _SCHEME.search(text)
    return text[scheme.start() :] if scheme else f"sip:{text}"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


@dataclass(frozen=True)
class Numbering:
    """A country's dialling prefixes, by which numbers are converted to and from E.164."""

    country_code: str
    national_prefix: str
    international_prefix: str

    def read(self, text: str, format_: Format = "national") -> str | None:
        """Convert a dialled number to E.164, or return None if the text is not a number.

        A number without a prefix, such as 112, is returned as it is.
        """
        text = text.strip()
        number = _SEPARATORS.sub("", text.replace("(0)", "") if text.startswith("+") else text)
        abroad, at_home = self.international_prefix, self.national_prefix
        if number.isascii() and number.isdigit():
            if abroad and number.startswith(abroad):
                number = "+" + number.removeprefix(abroad)
            elif format_ == "digits" and not number.startswith("0"):
                number = "+" + number
            elif self.country_code and at_home and number.startswith(at_home):
                number = f"+{self.country_code}{number.removeprefix(at_home)}"
        return number if is_number(number) else None

    def write(self, number: str, format_: Format) -> str:
        """Write an E.164 number in a trunk's format. Any other number stays as it is."""
        if format_ == "e164" or not number.startswith("+"):
            return number
        if format_ == "digits":
            return number[1:]
        if self.country_code and number.startswith(home := f"+{self.country_code}"):
            national = self.national_prefix + number.removeprefix(home)
            # +49 0 1… must not become 001…, which is another country.
            if not (self.international_prefix and national.startswith(self.international_prefix)):
                return national
        return self.international_prefix + number[1:]
