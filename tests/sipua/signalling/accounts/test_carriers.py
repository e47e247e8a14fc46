"""What carriers' registrars and proxies do, within the RFCs and beyond them."""

from sipua.sip.digest import parse_digest
from tests.sim import simulated
from tests.sipua.signalling.accounts.test_accounts import challenge, registering


@simulated
async def test_real_nonce_after_a_dummy_is_answered_for_every_request(world):
    phone, server, starting = await registering(world)

    async def challenged_twice(method):
        for nonce in ("dummy", "real"):
            request = await server.expect(method, skip=["ACK"])
            server.reply(request, 401, WWW_Authenticate=challenge(nonce))
        request = await server.expect(method, skip=["ACK"])
        server.reply(request, 200, server.sdp() if method == "INVITE" else "")
        return parse_digest(request.get("authorization"))["nonce"]

    assert await challenged_twice("REGISTER") == "real"
    await starting
    call = phone.dial("bob")
    assert await challenged_twice("INVITE") == "real"
    await call.wait_answered()
    await call.hangup()
    assert await challenged_twice("BYE") == "real"
