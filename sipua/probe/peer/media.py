"""Scenarios for offer and answer, codecs, RTCP and encryption."""

import re

from sipua.config import find_codec
from sipua.errors import ConfigError
from sipua.events import IceSelected
from sipua.probe import FailedError, SkippedError, Trial
from sipua.probe.peer.calling import after_call, audio, connect, connect_or_skip, refusal
from sipua.probe.scenarios import Scenario
from sipua.probe.steps import (
    audio_of,
    description,
    editing_sdp,
    last_exchange,
    require_valid,
    sdp_in,
    with_sdp,
)


@after_call("RFC 4566 §5")
async def sdp_valid(trial: Trial) -> str:
    return require_valid("its SDP", description(await connect(trial), "received"))


@after_call("RFC 3264 §6")
async def answer_valid(trial: Trial) -> str:
    us = await connect(trial)
    answer, offer = description(us, "received"), description(us, "sent")
    return require_valid("its answer, held against our offer", answer, offer, alone=False)


@after_call("RFC 3264 §5")
async def offer_valid(trial: Trial) -> str:
    us = await connect(trial, late_offer=True)
    return require_valid("its offer to an INVITE without SDP", description(us, "received"))


@after_call("RFC 5761 §5.1.3")
async def rtcp_mux(trial: Trial) -> str:
    us = await connect(trial, {"media.rtcp_mux": True})
    media = audio_of(description(us, "received"))
    if not media.rtcp_mux:
        raise SkippedError("the peer declines rtcp-mux")
    if any(candidate.component == 2 for candidate in media.candidates):
        raise FailedError("it agrees to rtcp-mux, yet has candidates for RTCP")
    return f"it agrees, and {await audio(trial, us)}"


@after_call("RFC 5761 §5.1.1")
async def no_rtcp_mux(trial: Trial) -> str:
    us = await connect_or_skip(trial, {"media.rtcp_mux": False}, "a call without rtcp-mux")
    media = audio_of(description(us, "received"))
    if media.rtcp_mux:
        raise FailedError("it answers with rtcp-mux, which was not offered")
    if not any(candidate.component == 2 for candidate in media.candidates):
        return f"{await audio(trial, us)}, and it has no candidates for RTCP"
    await trial.expect(
        lambda: any(isinstance(e, IceSelected) and e.component == 2 for e in us.events),
        "RTCP got no pair",
    )
    return f"RTCP has a pair of its own, and {await audio(trial, us)}"


@after_call("RFC 3264 §8.4")
async def hold(trial: Trial) -> str:
    us = await connect(trial)
    await audio(trial, us)
    await trial.step(us.call.hold(), "the hold got no answer")
    offer, answer = map(sdp_in, await last_exchange(trial, us))
    require_valid("its answer to the hold", answer, offer, alone=False)
    direction = answer.direction_of(audio_of(answer)).value
    await trial.step(us.call.resume(), "the resume got no answer")
    return f"it answers the hold with {direction}, and {await audio(trial, us)} after it"


def _codec(name: str) -> Scenario:
    @after_call("RFC 3264 §6.1", name=name.lower())
    async def codec(trial: Trial) -> str:
        try:
            find_codec(name)
        except ConfigError as error:
            raise SkippedError(str(error)) from None
        return await audio(trial, await connect_or_skip(trial, {"media.codecs": [name]}, name))

    return codec


pcmu, pcma, g722, opus = map(_codec, ("PCMU", "PCMA", "G722", "opus"))


@after_call("RFC 3264 §6")
async def unknown_codec(trial: Trial) -> str:
    def edit(text: str) -> str:
        text = re.sub(r"(?m)^a=(?:rtpmap|fmtp):[^\r]*\r\n", "", text)
        return (
            re.sub(r"(?m)^(m=audio \S+ \S+) [^\r]*", r"\1 119", text)
            + "a=rtpmap:119 X-PROBE/8000\r\n"
        )

    us = await trial.party()
    us.intercept(editing_sdp(edit))
    status = await refusal(trial, us)
    if status is None:
        answers = map(sdp_in, with_sdp(us, "received")[:1])
        if any(not any(media.port for media in answer.media) for answer in answers):
            return "it answers, and rejects the stream with port 0"
        raise FailedError("it accepts an offer whose only codec does not exist")
    if status not in (415, 488, 606):
        raise FailedError(f"it refuses with {status}, and not 488", "RFC 3261 §13.3.1.3")
    return f"it refuses with {status}"


def _encryption(method: str, reference: str) -> Scenario:
    @after_call(reference, name=method)
    async def encryption(trial: Trial) -> str:
        us = await connect_or_skip(trial, {"media.srtp": method}, method.upper())
        return f"{await audio(trial, us)} under {us.call.stats.encryption}"

    return encryption


sdes = _encryption("sdes", "RFC 4568 §5.1")
dtls = _encryption("dtls", "RFC 5763 §5")
