"""Slips that real devices make cost no call, and what is ambiguous or unsafe is still refused."""

import asyncio

import pytest

from sipua.sip.body import parts_of
from sipua.sip.dialog import Dialog
from sipua.sip.digest import parse_digest
from sipua.sip.fields import number
from sipua.sip.parser import SipSyntaxError, parse
from tests.sim import simulated
from tests.sim.peer import ScriptedPeer

FIELDS = {
    "Via": "SIP/2.0/UDP 192.0.2.7;branch=z9hG4bK1",
    "From": "<sip:far@example.org>;tag=a",
    "To": "<sip:100@example.org>",
    "Call-ID": "call",
    "CSeq": "1 INVITE",
    "Contact": "<sip:far@192.0.2.7>",
}


def message(start="INVITE sip:100@example.org SIP/2.0", more=(), **fields):
    fields = FIELDS | {name.replace("_", "-"): value for name, value in fields.items()}
    lines = [start, *(f"{name}: {value}" for name, value in fields.items()), *more, "", ""]
    return parse("\r\n".join(lines).encode(errors="surrogateescape"))


def test_a_valid_message_has_no_slips():
    contact = '"A, \\"B\\"" <sip:a@[2001:db8::1];ob>;+sip.instance="<urn:uuid:1>";methods="A,B"'

    assert not message(Contact=contact, To="sip:100@example.org;x=1", Expires="5").slips


@pytest.mark.parametrize(
    ("text", "name", "user", "host"),
    [
        ('""Front desk"" <sip:100@h>', "Front desk", "100", "h"),
        ('"Front desk <sip:100@h>', "Front desk", "100", "h"),
        ('Front desk" <sip:100@h>', "Front desk", "100", "h"),
        ('"Al "Big" Bo" <sip:100@h>', 'Al "Big" Bo', "100", "h"),
        ('"Desk" 2 <sip:100@h>', 'Desk" 2', "100", "h"),
        ('"Desk\\" <sip:100@h>', "Desk", "100", "h"),
        ("Desk <2> A <sip:100@h>", "Desk <2> A", "100", "h"),
        ('"J\udcf6rg" <sip:100@h>', "Jörg", "100", "h"),
        ('"Desk" sip:100@h', "Desk", "100", "h"),
        ("Desk <sip:100@h", "Desk", "100", "h"),
        ("sip:100@h>", "", "100", "h"),
        ("<<sip:100@h>>", "", "100", "h"),
        ("<100@h>", "", "100", "h"),
        ("100@h", "", "100", "h"),
        ("<sip:jörg@h>", "", "jörg", "h"),
        ("<sip:j\udcf6rg@h>", "", "jörg", "h"),
        ("<sip:front desk@h>", "", "front desk", "h"),
        ("<sip: 100@h ; user=phone>", "", "100", "h"),
        ('<sip:"100"@h>', "", '"100"', "h"),
        ("<sip:*21#[1]@h>", "", "*21#[1]", "h"),
        ("<sip:al@example.org@h>", "", "al@example.org", "h"),
        ("<sip:100@h;x=a@b>", "", "100", "h"),
        ('<sip:100@h;x="a;b@c">', "", "100", "h"),
        ('<sip:100@h;+sip.instance="<urn:uuid:1>">', "", "100", "h"),
        ("<sip:@h>", "", "", "h"),
        ("<sip:100@h:>", "", "100", "h"),
        ("<sip:100@my_pbx>", "", "100", "my_pbx"),
        ("<sip:1;phone-context=0498@0498;user=phone>", "", "1;phone-context=0498", "0498"),
        ("<sip:100@\x85h>", "", "100", "unknown.invalid"),
        ("<sip:100@>", "", "100", "unknown.invalid"),
        ("<sip:100@h:99999>", "", "100", "unknown.invalid"),
        ("<sip:100@2001:db8::1:5060>", "", "100", "unknown.invalid"),
        ('"Anonymous" <>', "Anonymous", "", "unknown.invalid"),
        ("<tel:+1 555 0100>", "", "+1 555 0100", ""),
        ("<sip:100@h;;x;>", "", "100", "h"),
        ("<sip:100@h>;;x", "", "100", "h"),
        ("<sip:100@h> (desk)", "", "100", "h"),
    ],
    ids=ascii,
)
def test_an_address_is_read_noted_and_repeated_as_it_came(text, name, user, host):
    invite = message(From=f"{text};tag=a", To=text)
    answer = parse(invite.response(200, tag="b").encode())
    bye = Dialog.as_server(invite, "b", 1).request("BYE")

    for address in (invite.sender, invite.recipient):
        assert (address.name, address.uri.name, address.uri.host) == (name, user, host)
    assert [slip.partition(":")[0] for slip in invite.slips] == ["From", "To"]
    assert (answer.sender.tag, answer.recipient.tag) == ("a", "b")
    assert answer.get("from") == bye.get("to") == f"{text};tag=a"
    assert answer.get("to") == bye.get("from") == f"{text};tag=b"


@pytest.mark.parametrize("rest", [";tag=a;", ";;tag=a", "tag=a", ",tag=a", ";tag=a,", "; tag = a"])
def test_a_tag_is_found_whatever_its_separators(rest):
    assert message(From=f"<sip:far@h>{rest}").sender.tag == "a"


def test_our_tag_does_not_change_what_a_slipped_address_means():
    invite = message(To="sip:100@h;x=1>")

    recipient = parse(invite.response(200, tag="b").encode()).recipient

    assert (recipient.uri, recipient.tag) == (invite.recipient.uri, "b")


def test_a_number_with_parameters_needs_no_brackets():
    sender = message(From="sip:+15550100;npdi@h;tag=a").sender

    assert (sender.uri.user, sender.uri.host, sender.tag) == ("+15550100;npdi", "h", "a")


@pytest.mark.parametrize(
    ("contact", "target"),
    [
        ('<sip:far@192.0.2.7;state="c3RhdGU=">', 'sip:far@192.0.2.7;state="c3RhdGU="'),
        ("<SIP:Far@PBX.Example;;x>", "SIP:Far@PBX.Example;;x"),
        ("<sip:j\udcf6rg#@h>,", "sip:j\udcf6rg#@h"),
        (', ""A, B"" <sip:a@h>;;', "sip:a@h"),
        ("<sip:a SIP/2.0\u2028@h>", "sip:a%20SIP/2.0%E2%80%A8@h"),
        ('<sip:a@h;x="<urn:y>">', 'sip:a@h;x="%3Curn:y%3E"'),
        ("sip:a@h;transport=tcp", "sip:a@h;transport=tcp"),
        ("<>", "sip:far@example.org"),
        ("<sip:a\0@h>", "sip:far@example.org"),
    ],
    ids=ascii,
)
def test_a_contact_becomes_the_target_and_cannot_break_the_request_line(contact, target):
    bye = Dialog.as_server(message(Contact=contact), "b", 1).request("BYE")

    assert bye.start_line == f"BYE {target} SIP/2.0"


@pytest.mark.parametrize("route", ['<sip:P;lr;x="a,b">', "sip:p;lr", "<sip:p>;lr", "p <sip:p;;lr>"])
def test_a_route_is_repeated_as_it_came(route):
    dialog = Dialog.as_server(message(Record_Route=f"{route},,<sip:q;lr>,"), "b", 1)
    bye = dialog.request("BYE")

    assert bye.get_all("route") == [route, "<sip:q;lr>"]
    assert (dialog.next_hop.host, bye.uri.user) == ("p", "far")


@pytest.mark.parametrize(
    "slip",
    [
        {"start": "INVITE <sip:100@example.org> SIP/2.0"},
        {"start": "INVITE sip:100@ SIP/2.0"},
        {"start": "INVITE 100@example.org SIP/2.0"},
        {"start": "INVITE sip:100@0498765; user=phone SIP/2.0"},
        {"start": "INVITE\tsip:100@example.org SIP/2.0 "},
        {"start": "SIP/2.0 200OK"},
        {"start": "SIP/2.0\t200\tOK"},
        {"start": "SIP/2.0 200 OK", "CSeq": "1 invite"},
        {"Via": "SIP/2.0/UDP 192.0.2.7;;branch=z9hG4bK1;"},
        {"Via": ", SIP/2.0/UDP 192.0.2.7;branch=z9hG4bK1"},
        {"Via": "SIP/2.0/UDP 0498765:;branch=z9hG4bK1"},
        {"Via": "SIP/2.0/UDP [fe80::1%eth0]:5060;branch=z9hG4bK1"},
        {"CSeq": "1 invite"},
        {"CSeq": "1INVITE"},
        {"CSeq": "1"},
        {"more": ["Call-ID: call"]},
        {"more": ["User Agent: door phone"]},
        {"more": ["firmware 1.2"]},
        {"Expires": "soon", "Date": "yesterday", "Warning": '"'},
        {"Max_Forwards": ""},
        {"P_Asserted_Identity": '""A"" <sip:a@h>'},
    ],
    ids=str,
)
def test_other_slips_are_forgiven_and_noted(slip):
    read = message(**slip)

    assert (read.via.branch, read.cseq, read.call_id) == ("z9hG4bK1", (1, "INVITE"), "call")
    assert read.status == 200 if hasattr(read, "status") else read.uri.user == "100"
    assert read.slips


def test_an_invalid_via_keeps_its_host_when_it_is_stamped():
    via = message(Via="SIP/2.0/UDP büro:x;branch=b").via.stamped(("192.0.2.7", 9))

    assert str(via) == "SIP/2.0/UDP büro:x;branch=b;received=192.0.2.7"


@pytest.mark.parametrize(
    "fault",
    [
        {"From": '"Mr <sip:boss@h> <sip:other@h>;tag=a'},
        {"From": '"<sip:boss@h>" sip:other@h;tag=a'},
        {"From": "<sip:boss@h> <sip:other@h>;tag=a"},
        {"From": "<sip:boss@h>;tag=a, <sip:other@h>;tag=b"},
        {"From": "sip:boss@h, sip:other@h;tag=a"},
        {"From": "sip:boss@h sip:other@h;tag=a"},
        {"From": "<sip:boss\0@h>;tag=a"},
        {"From": "nobody;tag=a"},
        {"start": "INVITE sip:100@h\rX: y SIP/2.0"},
        {"start": "INVITE sip:100@h SIP/2.0 x SIP/2.0"},
        {"CSeq": "1 bye"},
        {"more": ["Call-ID: other"]},
        {"more": ["Content-Length\v: 5"]},
        {"more": ["\0l: 5"]},
        {"more": ["From <sip:boss@h>"]},
        {"more": ["junk\rVia: x"]},
        {"more": ["BYE sip:100@h SIP/2.0"]},
        {"more": ["v=0"]},
    ],
    ids=ascii,
)
def test_what_is_ambiguous_or_unsafe_is_refused(fault):
    with pytest.raises(SipSyntaxError):
        message(**fault)


def test_slips_in_values():
    read = message(Content_Type="Application / SDP;", Refer_To="<sip:a@h?Replaces=id@pbx%3Bx>")
    read.body = b"v=0"
    (target,) = read.addresses("refer-to")

    assert parts_of(read)[0].media_type == "application/sdp"
    assert (target.uri.host, target.uri.header("replaces")) == ("h", "id@pbx;x")
    assert number('"60"') == 60
    assert parse_digest('Digest realm="a b=c" qop=auth; nonce="n"') == {
        "realm": "a b=c",
        "qop": "auth",
        "nonce": "n",
    }


@simulated
async def test_a_call_full_of_slips_is_taken_and_they_are_in_its_trace(world):
    phone, peer = await world.phone(), ScriptedPeer(world.host())
    sender = f'"J\udcf6rg <sip:j\udcf6rg m@{peer.ip}>;;tag=peer'
    offer = peer.sdp().replace("c=IN IP4", "c=IN  IPV4")

    peer.request("INVITE", phone, offer, To='""Front desk"" <sip:100@0498765>', From=sender)
    call = await anext(phone.incoming())
    answering = asyncio.ensure_future(call.answer())
    peer.request("ACK", await peer.expect(200, skip=(100, 180)))
    await answering
    ending = asyncio.ensure_future(call.hangup())
    peer.reply(bye := await peer.expect("BYE"), 200)
    await ending

    assert (call.peer_name, bye.get("to")) == ("Jörg", sender) and call.peer.isprintable()
    assert {
        "forgave a slip: To: the display name is not quoted properly",
        "forgave a slip: line 4 (c=) does not follow the grammar",
    } <= {entry.text for entry in call.trace}


@simulated
async def test_the_ack_goes_to_a_contact_with_a_quoted_parameter(world):
    phone, host = await world.phone(), world.host()
    peer, far = ScriptedPeer(host), ScriptedPeer(host, 5070)
    contact = f'{far.uri};state="c3RhdGU="'

    call = phone.dial(peer.uri)
    peer.reply(await peer.expect("INVITE"), 200, peer.sdp(), Contact=f"<{contact}>")

    assert (await far.expect("ACK")).start_line == f"ACK {contact} SIP/2.0"
    assert any(entry.text.startswith("forgave a slip: Contact") for entry in call.trace)
