"""Reading the XML in a NOTIFY as servers write it: by local names, within limits, with no DTD."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from sipua.text import harmless

MAX_ELEMENTS = 2000
MAX_NESTING = 20
MAX_SHOWN = 256  # characters of a name, a URI or a note

_DECLARATION = re.compile(r"\A[\s\ufeff]*(<\?xml[^>]*>)?")
_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# FreeSWITCH puts a caller's name into the document as it is, with any ampersands and quotes.
_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});)")
_DISPLAY = re.compile(r'(?<=<identity display=")[^\n]{0,256}?(?=">)')


class UnreadableError(ValueError):
    """A body is not the document that it should be. The text says why."""


@dataclass(slots=True)
class Element:
    """An XML element. Names are in lower case and have no prefix, as some are never declared."""

    name: str
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    @property
    def word(self) -> str:
        """The text, for comparing with a word of the specification."""
        return self.text.strip().lower()

    def all(self, name: str) -> Iterator["Element"]:
        """The elements of that name at any depth below this one, in the document's order."""
        for child in self.children:
            if child.name == name:
                yield child
            else:
                yield from child.all(name)

    def first(self, name: str) -> "Element":
        """The first child of that name, or an empty element."""
        return next((child for child in self.children if child.name == name), Element(name))


def shown(text: str) -> str:
    """A peer's text on one line, short, and safe to show."""
    return harmless(" ".join(text.split()))[:MAX_SHOWN]


def read_document(body: bytes, root: str) -> Element:
    """Read a document whose outermost element must be `root`. Raises UnreadableError."""
    try:
        text = body.decode()  # FreeSWITCH declares ISO-8859-1, whatever it then writes.
    except UnicodeDecodeError:
        text = body.decode("latin-1")
    text = _CONTROLS.sub("\ufffd", _DECLARATION.sub("", text.rstrip("\0"), count=1))
    try:
        found = _parse(text)
    except expat.ExpatError:
        try:
            found = _parse(_repaired(text))
        except expat.ExpatError as error:
            raise UnreadableError(f"it is not XML: {error}") from None
    if found.name != root:
        raise UnreadableError(f"it is a document of {shown(found.name)}, and not of {root}")
    return found


def _repaired(text: str) -> str:
    text = _BARE_AMPERSAND.sub("&amp;", text)
    return _DISPLAY.sub(lambda name: name[0].replace('"', "&quot;").replace("<", "&lt;"), text)


def _local(name: str) -> str:
    return name.rpartition(":")[2].lower()


def _parse(text: str) -> Element:
    path = [Element("")]
    count = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count > MAX_ELEMENTS:
            raise UnreadableError(f"it has more than {MAX_ELEMENTS} elements")
        if len(path) > MAX_NESTING:
            raise UnreadableError(f"its elements are nested more than {MAX_NESTING} deep")
        element = Element(_local(name), {_local(key): value for key, value in attributes.items()})
        path[-1].children.append(element)
        path.append(element)

    def characters(data: str) -> None:
        path[-1].text += data

    def doctype(*_: object) -> None:
        raise UnreadableError("it has a DOCTYPE, which could define entities")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
    parser.CharacterDataHandler = characters
    parser.StartDoctypeDeclHandler = doctype
    parser.Parse(text, True)
    return path[0].children[0]
