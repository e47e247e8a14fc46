"""Findings from a captured call's RTP: no audio, one-way audio and packet loss."""

from collections.abc import Iterator

from ice.address import format_address, is_private, is_unspecified
from sipua.diagnose.capture.calls import OTHER, SIDES, CapturedCall
from sipua.events import Finding

ENOUGH_PACKETS = 50
HIGH_LOSS = 0.05


def judge_media(call: CapturedCall) -> Iterator[Finding]:
    if not call.answer:
        return
    if not any(call.flows.values()):
        words = (
            "The capture has no RTP of this call, so it cannot say what was heard. Either none "
            "was sent, or it took another way: capture at one of the phones to tell."
        )
        yield Finding("note", "no-media-seen", words)
    for side in (side for side in SIDES if call.flows[side]):
        flow = max(call.flows[side], key=lambda flow: flow.packets)
        if flow.packets < ENOUGH_PACKETS:
            continue
        if flow.last - call.answer.time >= 1 and _meant_both_ways(call):
            yield from _one_way(call, side)
        if (loss := flow.lost / (flow.lost + flow.packets)) > HIGH_LOSS:
            words = (
                f"{loss:.0%} of the {side}'s RTP is missing ({flow.lost} packets), lost before "
                "the point of capture or by the capture itself. Look for a congested link."
            )
            yield Finding("warning", "packet-loss", words)


def _meant_both_ways(call: CapturedCall) -> bool:
    return bool(call.agreed) and all(
        body.sdp.direction_of(body.media).value == "sendrecv"
        and bool(body.ice or (body.default and not is_unspecified(body.default[0])))
        for body in call.agreed[-1].values()
    )


def _one_way(call: CapturedCall, side: str) -> Iterator[Finding]:
    other, back = OTHER[side], call.flows[OTHER[side]]
    flow = max(call.flows[side], key=lambda flow: flow.packets)
    to = format_address(flow.destination)
    if not back:
        body = call.agreed[-1][side]
        private = not body.ice and body.default and is_private(body.default[0])
        advice = (
            f"The {side}'s SDP has a private address: if the two are on different networks, turn "
            "on ICE or STUN there."
            if private
            else f"Capture at the {other} to see whether it sends none, or a firewall drops it."
        )
        words = (
            f"Audio goes one way only. The {side} sent {flow.packets} RTP packets to {to}, and "
            f"none is seen from the {other}, although both agreed to send. {advice}"
        )
        yield Finding("error", "one-way-audio", words)
    elif all(is_private(f.destination[0]) for f in call.flows[side]) and not any(
        is_private(f.source[0]) for f in back
    ):
        words = (
            f"The {other} hears nothing. The {side} sends to the private address {to}, while the "
            f"{other}'s audio comes from {format_address(back[0].source)}. Turn on ICE or STUN "
            f"at the {other}, or symmetric RTP at the {side}."
        )
        if not call.pairs and not is_private(flow.source[0]):
            yield Finding("error", "one-way-audio", words)
