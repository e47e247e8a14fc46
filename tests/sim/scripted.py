"""The beginnings of calls between an agent and a scripted peer."""

import sdp


async def calling(world, **settings):
    phone, peer = await world.phone(**settings), world.peer()
    call = phone.dial(peer.uri)
    return phone, peer, call, await peer.expect("INVITE")


async def established(world, **headers):
    """We have called the scripted peer."""
    phone, peer, call, invite = await calling(world)
    peer.reply(invite, 200, peer.sdp(), **headers)
    await peer.expect("ACK")
    await call.wait_answered()
    return phone, peer, call, invite


async def called(world, body=None, settings=None, **headers):
    phone, peer = await world.phone(**(settings or {})), world.peer()
    return (
        phone,
        peer,
        peer.request("INVITE", phone, peer.sdp() if body is None else body, **headers),
    )


async def answered(world, *sdp_arguments, **settings):
    """The scripted peer has called us. Returns it, the call, our agent and our answer."""
    phone, peer = await world.phone(**settings), world.peer()
    peer.request("INVITE", phone, peer.sdp(*sdp_arguments))
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[180]))
    return peer, call, phone, sdp.parse(accepted.body)
