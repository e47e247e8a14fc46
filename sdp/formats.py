"""RTP payload formats. A phone lists the same ones in every call, so the results are cached."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from sdp import grammar
from sdp.grammar import number
from sdp.lines import SdpError

Values = tuple[str, ...]


class Format(NamedTuple):
    """An RTP payload type, with what its `a=rtpmap` and `a=fmtp` lines say.

    `name` is that of the encoding, such as `PCMU`, and is empty if unknown. `channels` is None if
    it is not stated. `parameters` is the text of `a=fmtp` after the payload type.
    """

    payload_type: int
    name: str = ""
    clock_rate: int = 0
    channels: int | None = None
    parameters: str = ""


# RFC 3551 §6: these need no rtpmap.
STATIC_FORMATS = {
    number: Format(number, name, 8000)
    for number, name in {
        0: "PCMU",
        3: "GSM",
        4: "G723",
        8: "PCMA",
        9: "G722",
        13: "CN",
        18: "G729",
    }.items()
}
# For an rtpmap that leaves the clock rate out.
_USUAL_RATES = {"telephone-event": 8000, "pcmu": 8000, "pcma": 8000, "g722": 8000, "opus": 48000}


@lru_cache(maxsize=32)
def read(tokens: str, maps: Values, parameters: Values) -> tuple[Format, ...]:
    """The formats that an `m=` line lists in `tokens`, given its rtpmap and fmtp values."""
    mapped, configured = _by_payload_type("rtpmap", maps), _by_payload_type("fmtp", parameters)
    formats = []
    for payload_type in dict.fromkeys(number(token, 127) for token in tokens.split()):
        if payload_type is None:
            continue
        static = STATIC_FORMATS.get(payload_type, Format(payload_type))
        fields = mapped.get(payload_type, {})
        name = fields.get("codec") or static.name
        usual_rate = static.clock_rate or _USUAL_RATES.get(name.lower(), 0)
        formats.append(
            Format(
                payload_type,
                name,
                number(fields.get("rate", ""), 10**9) or usual_rate,
                number(fields.get("encoding", ""), 255),
                configured.get(payload_type, {}).get("config", ""),
            )
        )
    return tuple(formats)


@lru_cache(maxsize=32)
def write(formats: tuple[Format, ...]) -> tuple[Values, Values, Values]:
    """The tokens for the `m=` line, the values of `a=rtpmap`, and those of `a=fmtp`."""
    maps, parameters = [], []
    for payload, name, rate, channels, config in formats:
        if "/" in name or " " in name:
            raise SdpError(f"{name!r} is not the name of an encoding")
        if name:
            line = grammar.write(
                "rtpmap", payload=payload, codec=name, rate=rate, encoding=channels
            )
            maps.append(line.partition(":")[2])
        if config:
            line = grammar.write("fmtp", payload=payload, config=config)
            parameters.append(line.partition(":")[2])
    return tuple(str(f.payload_type) for f in formats), tuple(maps), tuple(parameters)


def _by_payload_type(name: str, values: Values) -> dict[int | None, Mapping[str, str]]:
    found = (grammar.read(name, f"{name}:{value}") for value in values)
    return {number(fields["payload"], 127): fields for fields in found if fields}
