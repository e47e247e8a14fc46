"""The bodies of NOTIFYs."""

from contextlib import suppress

from sipua.signalling.subscriptions.dialog_info import MAX_DIALOGS, DialogInfo
from sipua.signalling.subscriptions.markup import MAX_SHOWN, UnreadableError
from sipua.signalling.subscriptions.pidf import Pidf
from tests.fuzz.target import target
from tests.sipua.signalling.subscriptions import documents


def _event_after(reader, data):
    """The data may hold several documents, with a form feed between them."""
    for body in data.split(b"\f"):
        with suppress(UnreadableError):
            reader.read(body, asked=False)
    return reader.kind(time=0, subscription="", target="", **reader.fields)


def _fit_to_show(*texts):
    return all(text.isprintable() and len(text) <= MAX_SHOWN for text in texts)


@target(lambda: [f"{documents.FREESWITCH_RINGING}\f{documents.KAMAILIO_CALLS}".encode()])
def dialog_info(data):
    lamp = _event_after(DialogInfo(), data)
    assert _fit_to_show(lamp.peer or "", lamp.peer_name)
    assert lamp.calls <= MAX_DIALOGS and (lamp.calls == 0) == (lamp.state in ("idle", "unknown"))


@target(lambda: [documents.FREESWITCH_PRESENCE.encode()])
def pidf(data):
    presence = _event_after(Pidf(), data)
    assert _fit_to_show(presence.note, *presence.activities)
