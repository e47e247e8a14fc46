"""The messages of RFC 4475 and RFC 5118, each accepted or refused as those RFCs say."""

import asyncio
import base64
import io
import re
import tarfile
from functools import cache

import pytest

from sipua.sip.message import Response
from sipua.sip.parser import SipSyntaxError, parse
from tests.shared import shared
from tests.sim import simulated

# What a user agent answers. It is no registrar, so a well-formed REGISTER gets 405, and one that
# is malformed 400. 481 and 501 show that a request was read, and is about nothing that we know.
ANSWERS = {
    4475: {
        180: "esc01 longreq inv2543 lwsstart escruri baddate quotbal ltgtruri",
        200: "lwsdisp semiuri transports mpart01 zeromf badbranch trws badaspec baddn",
        400: "badinv01 clerr ncl scalar02 mismatch01 mismatch02 insuf multi01 mcl01",
        405: "escnull dblreq unksm2 regaut01 cparam01 cparam02 regescrt regbadct",
        406: "sdp01",
        415: "invut",
        416: "unkscm novelsc",
        420: "bext01",
        481: "wsinv lwsruri",
        501: "intmeth esc02",
        505: "badvers",
    },
    5118: {
        180: "mult-ip-in-sdp",
        488: "ipv6-in-sdp ipv4-mapped-ipv6",  # they offer G.726 alone
        200: "via-received-param-no-delim ipv6-bug-abnf-3-colons ipv6-correct-abnf-2-colons",
        400: "ipv6-bad",
        405: "ipv6-good port-ambiguous port-unambiguous",
        481: "via-received-param-with-delim mult-ip-in-header",
    },
}
RESPONSES = {"unreason": True, "noreason": True, "bcast": True, "scalarlg": False, "bigcode": False}
CASES = [
    (rfc, name, status)
    for rfc, table in ANSWERS.items()
    for status, names in table.items()
    for name in names.split()
]


@cache
def archive(rfc):
    """Each RFC ends with its messages, bit for bit, as a tar file in base64."""
    text = shared(f"specs/rfc{rfc}.txt").read_text()
    lines = (
        text.rpartition("-- BEGIN MESSAGE ARCHIVE --")[2]
        .partition("-- END MESSAGE")[0]
        .splitlines()
    )
    data = base64.b64decode("".join(line.strip() for line in lines if len(line.split()) == 1))
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        return {
            m.name.rpartition("/")[2].removesuffix(".dat"): tar.extractfile(m).read()
            for m in tar
            if m.isfile()
        }


@pytest.mark.parametrize(("rfc", "name", "status"), CASES)
@simulated
async def test_request(world, rfc, name, status):
    phone, host = await world.phone(sip__listen="0.0.0.0:5060"), world.host()
    world.internet.capture = packets = []
    data = archive(rfc)[name]
    if rfc == 5118:  # its archive has bare line feeds, and lengths that fit neither kind
        data = re.sub(rb"Content-Length: *\d+\n", b"", data)

    host.bind((host.ip, 5060), lambda *_: None).send(data, (phone.host.ip, 5060))
    await asyncio.sleep(0.1)

    assert [int(p.data[8:11]) for p in packets if p.source[0] == phone.host.ip] == [status]


@pytest.mark.parametrize(("name", "valid"), RESPONSES.items())
def test_response(name, valid):
    if valid:
        assert isinstance(parse(archive(4475)[name]), Response)
    else:
        with pytest.raises(SipSyntaxError) as error:
            parse(archive(4475)[name])
        assert error.value.request is None


def test_every_message_is_covered():
    covered = {name for _, name, _ in CASES} | set(RESPONSES)
    assert set(archive(4475)) | set(archive(5118)) == covered | {"test"}
