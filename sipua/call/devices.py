"""What a handset needs to know of its call, and the events and findings that come of it."""

from collections.abc import Callable

from sipua import events
from sipua.errors import AudioError
from sipua.media.devices.device import Kind
from sipua.media.devices.echo import NO_CANCELLER
from sipua.media.devices.handset import DeviceState
from sipua.signalling.call_session import CallSession

_HARM = {"microphone": "the peer does not hear us", "speaker": "we do not hear the peer"}


class DeviceWatch:
    """Owns a handset on behalf of a call. `wake` is called when `failure` has been set."""

    def __init__(self, session: CallSession, wake: Callable[[], None]) -> None:
        self.failure: AudioError | None = None
        self._session = session
        self._wake = wake
        self._absent: dict[DeviceState, list[Kind]] = {"lost": [], "missing": []}

    @property
    def held(self) -> bool:
        """Whether either side has put the call on hold."""
        leg = self._session.leg
        return leg is not None and (leg.negotiation.holding or leg.negotiation.held)

    @property
    def waits_for_answer(self) -> bool:
        return not self._session.invitee and self._session.state in ("calling", "ringing")

    @property
    def needs_ringback(self) -> bool:
        """RFC 3960, 3.2: after a 180 we make the tone ourselves, unless audio is coming."""
        session = self._session
        rings = session.state == "ringing" and not session.invitee
        return rings and not (session.leg and session.leg.audio.flows)

    def raise_if_failed(self) -> None:
        """Raise why the handset could not start, or that a device is still lost."""
        if self.failure:
            raise self.failure
        if lost := self._absent["lost"]:
            raise AudioError("device-lost", f"the {' and the '.join(lost)} vanished in the call")

    def device_changed(self, kind: Kind, state: DeviceState, detail: str) -> None:
        if self._session.state == "ended":
            return
        self._session.context.emit(events.DeviceChanged, device=kind, state=state, detail=detail)
        for absence, devices in self._absent.items():
            if state == absence:
                devices.append(kind)
            elif kind in devices:
                devices.remove(kind)
            else:
                continue
            self._session.context.report(_finding(absence, devices))

    def echo_not_cancelled(self) -> None:
        self._session.context.report(events.Finding("note", "echo-not-cancelled", NO_CANCELLER))

    def handset_failed(self, error: AudioError) -> None:
        self.failure = error
        self._wake()


def _finding(absence: DeviceState, devices: list[Kind]) -> events.Finding:
    names, harm = " and the ".join(devices), " and ".join(_HARM[kind] for kind in devices)
    advice = "Check the cables and the sound server. One that appears will be used."
    if absence == "lost" and devices:
        return events.Finding("error", "device-lost", f"The {names} vanished, so {harm}. {advice}")
    if absence == "lost":
        words = "A sound device vanished and came back, so a part of the call was not heard."
        return events.Finding("warning", "device-lost", words)
    if devices:
        return events.Finding("warning", "no-device", f"There is no {names}, so {harm}. {advice}")
    words = "A sound device appeared only after the call had begun."
    return events.Finding("note", "no-device", words)
