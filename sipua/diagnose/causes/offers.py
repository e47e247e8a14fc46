"""Findings from a captured call's offers and answers: rewritten SDP, codecs, keys, credentials."""

from collections.abc import Iterator
from itertools import pairwise

from ice.address import format_address, is_unspecified, parse_ip
from sipua.diagnose.capture.calls import Body, CapturedCall
from sipua.events import Finding, Severity
from sipua.judge.delivery import credentials_changed, rewritten


def judge_offers(call: CapturedCall) -> Iterator[Finding]:
    yield from _rewritten(call)
    if call.unnamed_host:
        words = (
            f"RTP goes to and comes from {call.unnamed_host}, which no SDP names. It may be a "
            "relay or a NAT, so which side sent what is a guess."
        )
        yield Finding("note", "unnamed-media-host", words)
    for bodies in call.agreed:
        yield from _agreement(call, *bodies.values())
    for before, after in pairwise(call.agreed):
        yield from _credentials(before, after)


def codecs_of(body: Body) -> set[str]:
    names = {f.name.upper() or str(f.payload_type) for f in body.media.formats}
    return names - {"TELEPHONE-EVENT", "CN"}


def _encrypts(body: Body) -> bool:
    return "SAVP" in body.media.protocol.upper()


def _keying(body: Body) -> set[str]:
    suites = {" ".join(value.split()[1:2]) for value in body.media.attributes("crypto")}
    dtls = body.media.attribute("fingerprint") or body.sdp.attribute("fingerprint")
    return suites | ({"DTLS"} if dtls else set())


def _rewritten(call: CapturedCall) -> Iterator[Finding]:
    harmed = not call.two_way and bool(call.pairs or any(call.flows.values()))
    first = call.rounds[0].offer.sip.transaction if call.rounds else None
    for body in (body for body in call.bodies if body.sip.transaction == first):
        listed, default = [c.transport_address for c in body.media.candidates], body.default
        if body.media.ice_mismatch:
            evidence = f"The {body.side} answered with a=ice-mismatch"
        elif (
            default
            and listed
            and default not in listed
            and not is_unspecified(default[0])
            and all(parse_ip(host) for host, _ in (default, *listed))
        ):
            evidence = (
                f"The {body.side}'s c= and m= lines say {format_address(default)}, which is none "
                "of its candidates"
            )
        else:
            continue
        yield rewritten(f"{evidence}.", harmed=harmed)
        return


def _agreement(call: CapturedCall, offer: Body, answer: Body) -> Iterator[Finding]:
    severity: Severity = "warning" if call.two_way else "error"
    offered, given = codecs_of(offer), codecs_of(answer)
    if not answer.media.port:
        if offer.media.port:
            words = (
                f"The {answer.side} declined the audio with port 0, and SDP does not say why. "
                f"Check that it takes {offer.media.protocol} and {' or '.join(sorted(offered))}."
            )
            yield Finding(severity, "media-declined", words)
        return
    # A proxy may transcode or encrypt. The capture then has the offer on both of its legs, and the
    # answer needs to fit only one of them.
    copies = [b for b in call.bodies if b.sip.transaction == offer.sip.transaction]
    offers = [b for b in copies if b.side == offer.side]
    if offered and not any(codecs_of(copy) & given for copy in offers):
        words = (
            f"No codec is in common. The offer has {', '.join(sorted(offered))}, and the answer "
            f"{', '.join(sorted(given)) or 'none'}. Enable one codec on both sides."
        )
        yield Finding("error", "no-common-codec", words)
    if all(_keys_differ(copy, answer) for copy in offers):
        ours, theirs = (
            f"{body.media.protocol} with {', '.join(sorted(_keying(body))) or 'no keys'}"
            for body in (offer, answer)
        )
        words = (
            f"The two sides disagree about encryption, so they hear silence or noise. The offer "
            f"is {ours}, and the answer {theirs}. Set both to the same kind of SRTP, or to none."
        )
        yield Finding("error", "srtp-mismatch", words)


def _keys_differ(offer: Body, answer: Body) -> bool:
    keyed = any(_encrypts(body) and _keying(body) for body in (offer, answer))
    return keyed and not _keying(offer) & _keying(answer)


def _credentials(before: dict[str, Body], after: dict[str, Body]) -> Iterator[Finding]:
    changes = []
    for side, body in after.items():
        if not (old := before[side].ice) or not (new := body.ice):
            return
        a, b = old.credentials, new.credentials
        changes.append((a.ufrag != b.ufrag, a.password != b.password))
    offer, answer = after.values()
    if any(changes[1]) and not any(changes[0]):
        request = f"the {offer.sip.method} with CSeq {offer.sip.transaction[1]}"
        yield credentials_changed(answer.side, request, harmed=True)
    elif any(changes[0]) and not all(changes[0]):
        words = (
            f"The {offer.side} changed only its {'ice-ufrag' if changes[0][0] else 'ice-pwd'} in "
            f"the offer with CSeq {offer.sip.transaction[1]}. Change both to restart ICE, and "
            "neither otherwise (RFC 8839 §4.4)."
        )
        yield Finding("warning", "credentials-changed", words)
