"""Reading dialog-info and PIDF."""

import pytest

from sipua.signalling.subscriptions import markup
from sipua.signalling.subscriptions.dialog_info import MAX_DIALOGS, DialogInfo
from sipua.signalling.subscriptions.pidf import MAX_ACTIVITIES, Pidf
from tests.sipua.signalling.subscriptions import documents
from tests.sipua.signalling.subscriptions.documents import device, dialog, dialog_info, person, pidf


def read(kind, *texts):
    reader = kind()
    for text in texts:
        reader.read(text if isinstance(text, bytes) else text.encode(), asked=False)
    return reader.fields


def partial(version, *dialogs):
    return dialog_info(*dialogs, version=version, state="partial")


@pytest.mark.parametrize(
    ("dialogs", "state"),
    [
        ([], "idle"),
        ([dialog("terminated")], "idle"),
        ([dialog("early")], "ringing"),
        (["<dialog><state> Early </state></dialog>"], "ringing"),
        ([dialog("early", held=True)], "ringing"),
        ([dialog("proceeding", direction="initiator")], "calling"),
        ([dialog("confirmed")], "talking"),
        ([dialog("confirmed", held=True)], "held"),
        ([dialog("confirmed", held=True), dialog("confirmed", "b")], "talking"),
        ([dialog("confirmed", held=True), dialog("trying", "b", "initiator")], "calling"),
        ([dialog("confirmed"), dialog("early", "b")], "ringing"),
        ([dialog("confirmed"), dialog("terminated")], "talking"),
    ],
)
def test_dialogs_are_folded_into_one_lamp(dialogs, state):
    assert read(DialogInfo, dialog_info(*dialogs))["state"] == state


def test_partial_documents_change_only_what_they_name():
    texts = [dialog_info(dialog("confirmed", name="A")), partial(1, dialog("early", "b", name="B"))]
    texts += [partial(2, dialog("terminated", "b")), partial(3, dialog("confirmed", held=True))]
    texts += [dialog_info(dialog("early"), version=4)]

    assert [tuple(read(DialogInfo, *texts[:count]).values()) for count in range(2, 6)] == [
        ("ringing", "sip:b@example.org", "B", 2),
        ("talking", "sip:a@example.org", "A", 1),
        ("held", "sip:a@example.org", "A", 1),
        ("ringing", None, "", 1),
    ]


def test_kamailio():
    fields = read(DialogInfo, documents.KAMAILIO_CALLS, dialog_info(version="00000000009"))

    assert (fields["state"], fields["peer_name"], fields["calls"]) == ("talking", "Desk", 2)
    assert read(DialogInfo, documents.KAMAILIO_CALLS, "") == {"state": "idle"}


@pytest.mark.parametrize("state", ["partial", "full"])
def test_freeswitch_escapes_no_name_may_keep_its_version_and_holds_with_early(state):
    later = [dialog_info(d, state=state) for d in (dialog("confirmed"), dialog("early", held=True))]

    assert read(DialogInfo, documents.FREESWITCH_RINGING)["peer_name"] == 'R&D "<lab>"'
    assert read(DialogInfo, documents.FREESWITCH_RINGING, *later)["state"] == "held"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", ("unknown", (), "")),
        (pidf(device("closed"), "<note>Gone</note>"), ("closed", (), "Gone")),
        (
            pidf(device("closed", "<note>Old</note>"), device("OPEN", "<note>New</note>")),
            ("open", (), "New"),
        ),
        (pidf(device("open"), person("ep:busy")), ("open", ("busy",), "")),
        (pidf(person("<rpid:unknown/>")), ("unknown", (), "")),
        (
            pidf(person("<r:note>Back at 2</r:note><r:meal/><r:away/><r:other>walk</r:other>")),
            ("unknown", ("meal", "away", "walk"), "Back at 2"),
        ),
        (documents.FREESWITCH_PRESENCE, ("open", ("on-the-phone",), "Talk Müller & Co")),
        (pidf("<note>Café</note>").encode("latin-1"), ("unknown", (), "Café")),
        ("\ufeff\r\n<?xml version='1.0'?>" + pidf(device("open")) + "\0", ("open", (), "")),
    ],
)
def test_presence(text, expected):
    assert tuple(read(Pidf, text).values()) == expected


def test_a_peers_text_is_made_harmless():
    note = read(Pidf, pidf("<note>a\n\x1b[2J&#x202e; sip:al:secret@x " + "b" * 999 + "</note>"))[
        "note"
    ]

    assert note.isprintable() and "secret" not in note and len(note) == markup.MAX_SHOWN


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ('<!DOCTYPE presence [<!ENTITY a "aa">]>' + pidf("<note>&a;</note>"), "DOCTYPE"),
        (pidf("<a/>" * markup.MAX_ELEMENTS), "elements"),
        (pidf("<a>" * markup.MAX_NESTING, "</a>" * markup.MAX_NESTING), "nested"),
        (pidf("<a>"), "not XML"),
        (dialog_info(), "of dialog-info"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_read_is_named(text, why):
    with pytest.raises(markup.UnreadableError, match=why):
        read(Pidf, text)


def test_what_is_kept_is_bounded():
    calls = [partial(n, dialog("early", n)) for n in range(MAX_DIALOGS + 5)]
    busy = pidf(person("".join(f"<a{n}/>" for n in range(99))))

    assert read(DialogInfo, *calls)["calls"] == MAX_DIALOGS
    assert len(read(Pidf, busy)["activities"]) == MAX_ACTIVITIES
