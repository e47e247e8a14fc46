"""SDP: parsed, linted and negotiated."""

from contextlib import suppress
from functools import cache

import sdp
from ice.candidate import Candidate
from ice.dialects import DIALECTS
from sipua.diagnose.answer_lint import lint_answer
from sipua.diagnose.pasted import Pasted
from sipua.diagnose.sdp_lint import lint
from sipua.diagnose.summary import summarise
from sipua.negotiation.context import UnacceptableError
from sipua.negotiation.wishes import Wishes
from tests.fuzz.target import corpus, target, text
from tests.sim.party import Table

SETTINGS = (
    {},
    {"media.srtp": "sdes", "ice.tcp": True, "media.rtcp_mux": False},
    {"media.srtp": "dtls", "ice.precondition": True},
    {"ice.mode": "lite"},
    {"ice.mode": "off"},
    {"ice.dialect": "ms-ice2"},
    {"ice.dialect": "draft-03"},
)


@cache
def _exchanges():
    """For each of the settings: an offer, its answer, and the next offer."""
    found = []
    for settings in SETTINGS:
        with Table() as table:
            ours, theirs = table.party(settings), table.party(settings)
            theirs.accept_offer(offer := table.outcome(ours.make_offer))
            ours.accept_answer(answer := table.outcome(theirs.make_answer))
            table.wait(1)
            again = table.outcome(ours.make_offer)
            found.append([str(each).encode() for each in (offer, answer, again)])
    return found


def _descriptions():
    return [data for exchange in _exchanges() for data in exchange] + corpus("sdp/*.sdp")


def _views(section):
    names = (name for name in dir(section) if not name.startswith("_"))
    return [getattr(section, name) for name in names]


@target(_descriptions)
def description(data):
    try:
        parsed = sdp.parse(data)
    except sdp.SdpError:
        return
    assert sdp.parse(str(parsed)) == parsed
    _views(parsed)
    for media in parsed.media:
        _ = _views(media), parsed.destination_of(media, 2), parsed.direction_of(media)
        for dialect in DIALECTS.values():
            dialect.recognises(lines := media.attributes("candidate"))
            dialect.read(lines, parsed.ice_of(media))


def _candidates():
    rows = {row for data in _descriptions() for row in data.splitlines() if b"=candidate:" in row}
    return list({len(row): row for row in sorted(rows)}.values())


@target(_candidates)
def candidate(data):
    try:
        parsed = Candidate.parse(text(data))
    except ValueError:
        return
    media = sdp.Media.create("audio", 9, "RTP/AVP", ["0"])
    media.candidates = [parsed]
    assert media.candidates == [parsed]
    assert parsed.label.isprintable()


def _pasted_seeds():
    offer = _exchanges()[1][0]
    forms = offer.decode().encode("utf-16"), repr(offer).encode(), offer.replace(b"\n", b"\n> ")
    return [*forms, *_descriptions()]


@target(_pasted_seeds)
def pasted_sdp(data):
    try:
        pasted = Pasted(data)
    except sdp.SdpError:
        return
    findings = [*lint(pasted), *lint_answer(pasted, sdp.parse(_exchanges()[1][0]))]
    assert all(finding.line >= 1 for finding in findings)
    for media in pasted.sdp.media:
        summarise(pasted.sdp, media).in_words()


def _negotiation_seeds():
    ours = [
        bytes([3 * n + step]) + (data if step < 2 else exchange[0] + b"\0" + data)
        for n, exchange in enumerate(_exchanges())
        for step, data in enumerate(exchange)
    ]
    return ours + [b"\0" + data for data in corpus("sdp/*-offer.sdp")[::3]]


@target(_negotiation_seeds)
def negotiation(data):
    """A byte picks the settings and who begins. SDPs follow, with NUL between them."""
    choice = sum(data[:1])
    with Table() as table:
        party = table.party(SETTINGS[choice // 3 % len(SETTINGS)])
        for n, body in enumerate(data[1:].split(b"\0")[:4]):
            with suppress(sdp.SdpError, UnacceptableError):
                _exchange(table, party, sdp.parse(body), offering=(choice % 3, n % 2) == (1, 0))
            table.wait(0.2)
        if party.agreed:
            party.wish(Wishes(hold=True))
            with suppress(UnacceptableError):
                sdp.parse(str(table.outcome(party.make_offer)))


def _exchange(table, party, theirs, *, offering):
    if offering:
        table.outcome(party.make_offer)
        party.accept_answer(theirs)
    else:
        party.accept_offer(theirs)
        written = str(table.outcome(party.make_answer))
        assert all(row.isprintable() for row in written.split("\r\n"))
        assert written.count("\r\nm=") == len(theirs.media)
    party.accept_fragment(theirs)
