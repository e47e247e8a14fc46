"""Scenarios for offer and answer, codecs, RTCP and encryption."""

import re
from functools import partial

from sipua.diagnose.answer_lint import lint_answer
from sipua.diagnose.sdp_lint import lint
from sipua.errors import ConfigError
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.trial import Scenario, Trial, audio_of, editing_sdp, require_clean


async def sdp_valid(trial: Trial) -> str:
    await trial.connect()
    return require_clean("its SDP", list(lint(trial.theirs[0])))


async def answer_valid(trial: Trial) -> str:
    await trial.connect()
    findings = lint_answer(trial.theirs[0], trial.ours[0].sdp)
    return require_clean("its answer, held against our offer", list(findings))


async def offer_valid(trial: Trial) -> str:
    await trial.connect(late_offer=True)
    return require_clean("its offer to an INVITE without SDP", list(lint(trial.theirs[0])))


async def rtcp_mux(trial: Trial) -> str:
    trial.set_media(rtcp_mux=True)
    await trial.connect()
    media = audio_of(trial.theirs[0].sdp)
    if not media.rtcp_mux:
        raise SkippedError("the peer declines rtcp-mux")
    if any(candidate.component == 2 for candidate in media.candidates):
        raise FailedError("it agrees to rtcp-mux, yet has candidates for RTCP (RFC 5761 §5.1.3)")
    return f"it agrees, and {await trial.audio()}"


async def no_rtcp_mux(trial: Trial) -> str:
    trial.set_media(rtcp_mux=False)
    await trial.connect_or_skip("a call without rtcp-mux")
    media = audio_of(trial.theirs[0].sdp)
    if media.rtcp_mux:
        raise FailedError("it answers with rtcp-mux, which was not offered (RFC 5761 §5.1.1)")
    if not any(candidate.component == 2 for candidate in media.candidates):
        return f"{await trial.audio()}, and it has no candidates for RTCP"
    await trial.expect(lambda: any(s.component == 2 for s in trial.selections), "RTCP got no pair")
    return f"RTCP has a pair of its own, and {await trial.audio()}"


async def hold(trial: Trial) -> str:
    await trial.connect()
    await trial.audio()
    await trial.step(trial.call.hold(), "the hold got no answer")
    answer = trial.descriptions("answer received")[-1]
    offer = trial.descriptions("offer sent")[-1]
    require_clean("its answer to the hold", list(lint_answer(answer, offer.sdp)))
    direction = answer.sdp.direction_of(audio_of(answer.sdp)).value
    await trial.step(trial.call.resume(), "the resume got no answer")
    return f"it answers the hold with {direction}, and {await trial.audio()} after it"


async def codec(name: str, trial: Trial) -> str:
    try:
        trial.set_media(codecs=(name,))
    except ConfigError as error:
        raise SkippedError(str(error)) from None
    await trial.connect_or_skip(name)
    return await trial.audio()


async def unknown_codec(trial: Trial) -> str:
    def edit(text: str) -> str:
        text = re.sub(r"(?m)^a=(?:rtpmap|fmtp):[^\r]*\r\n", "", text)
        return (
            re.sub(r"(?m)^(m=audio \S+ \S+) [^\r]*", r"\1 119", text)
            + "a=rtpmap:119 X-PROBE/8000\r\n"
        )

    status = await trial.refusal(editing_sdp(edit))
    if status is None:
        if trial.theirs and not any(media.port for media in trial.theirs[0].sdp.media):
            return "it answers, and rejects the stream with port 0"
        raise FailedError("it accepts an offer whose only codec does not exist (RFC 3264 §6)")
    if status not in (415, 488, 606):
        raise FailedError(f"it refuses with {status}, and not 488 (RFC 3261 §13.3.1.3)")
    return f"it refuses with {status}"


async def encryption(method: str, trial: Trial) -> str:
    trial.set_media(srtp=method)
    await trial.connect_or_skip(method.upper())
    return f"{await trial.audio()} under {trial.call.stats.encryption}"


SCENARIOS: dict[str, Scenario] = {
    "sdp-valid": sdp_valid,
    "answer-valid": answer_valid,
    "offer-valid": offer_valid,
    "rtcp-mux": rtcp_mux,
    "no-rtcp-mux": no_rtcp_mux,
    "hold": hold,
    **{name.lower(): partial(codec, name) for name in ("PCMU", "PCMA", "G722", "opus")},
    "unknown-codec": unknown_codec,
    "sdes": partial(encryption, "sdes"),
    "dtls": partial(encryption, "dtls"),
}
