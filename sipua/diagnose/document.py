"""The JSON document of `sipua explain`, from which its text is made too."""

from collections.abc import Iterable
from typing import Any

from ice.address import Address, format_address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.keys import keys_of
from sipua.diagnose.capture.uncalled import BareMedia, CapturedRegistration
from sipua.diagnose.explanation import Explanation
from sipua.events import Finding
from sipua.judge.facts import SIDES, CallFacts
from sipua.judge.rules import reach_of

Entry = dict[str, Any]
KINDS = "calls", "registrations", "streams"


def document_of(explanation: Explanation) -> Entry:
    findings, links = explanation.findings, explanation.links
    document: Entry = {
        "packets": explanation.frames,
        "packets_not_understood": explanation.not_understood,
        "calls": [
            _call(call, explanation.facts[call.id], links.get(call.id, {}))
            | _findings(findings[call.id])
            for call in explanation.calls
        ],
        "registrations": [
            _registration(each) | _findings(found) for each, found in explanation.registrations
        ],
        "streams": [_stream(each) | _findings(found) for each, found in explanation.streams],
    }
    return document | _findings(explanation.remarks)


def has_error(entry: Entry) -> bool:
    return any(finding["severity"] == "error" for finding in entry["findings"])


def _findings(found: Iterable[Finding]) -> Entry:
    return {
        "findings": [{"severity": f.severity, "code": f.code, "message": f.message} for f in found]
    }


def _call(call: CapturedCall, facts: CallFacts, links: dict[str, str]) -> Entry:
    message = call.first.message
    ringing = next((m.time for m in call.messages if m.status in (180, 183)), None)
    picked_up = call.end if call.answered is None else call.answered
    cancelled = any(m.method == "CANCEL" for m in call.messages) and call.answered is None
    return {
        "call_id": call.id,
        "caller": str(message.sender.uri.bare),
        "callee": str(message.recipient.uri.bare),
        "started": call.start,
        "duration": round(call.end - call.start, 3),
        "outcome": call.outcome,
        "began_before_capture": call.joined,
        "ringing": 0.0 if ringing is None else round(max(0, picked_up - ringing), 3),
        "talking": round(max(0.0, call.end - picked_up), 3),
        "hung_up_by": facts.goodbye.side if facts.goodbye else "caller" if cancelled else None,
        "codecs": call.summary.formats if call.summary else [],
        "encryption": call.encryption,
        "keys": {side: keys_of(call, side) for side in SIDES},
        "first_frame": call.first.packet.frame,
        "related": [{"call_id": other, "relation": how} for other, how in links.items()],
    } | _media(call, facts)


def _registration(registration: CapturedRegistration) -> Entry:
    first = registration.attempts[0]
    return {
        "user": registration.user,
        "host": registration.host,
        "registrar": format_address(first.destination),
        "started": first.time,
        "requests": len(registration.attempts),
        "outcome": registration.outcome,
    }


def _stream(media: BareMedia) -> Entry:
    facts = media.facts
    return {
        "caller": format_address(media.opener),
        "callee": format_address(media.peer),
        "started": facts.start,
        "duration": round(facts.end - facts.start, 3),
    } | _media(media, facts)


def _media(owner: CapturedCall | BareMedia, facts: CallFacts) -> Entry:
    def path(side: str, source: Address, destination: Address) -> Entry:
        return {"sender": side, "from": format_address(source), "to": format_address(destination)}

    checked, not_shown = reach_of(facts)
    return {
        "pairs": [
            path(side, pair.source, pair.destination) | {"checks": pair.sent, "fate": pair.fate}
            for side, pairs in owner.checks.items()
            for pair in pairs
        ],
        "media": [
            path(side, flow.source, flow.destination)
            | {"packets": flow.packets, "lost": flow.lost, "jitter_ms": round(flow.jitter_ms, 1)}
            for side, flows in owner.flows.items()
            for flow in flows
        ],
        "checked": checked,
        "not_shown": not_shown,
    }
