"""Reading and changing the SDP that passes the proxy."""

import sdp


def offers(world):
    """The in-dialog offers that passed the proxy."""
    later = [r for r in world.proxy.requests("INVITE", "UPDATE") if r.recipient.tag and r.body]
    return [(r, sdp.parse(r.body)) for r in later]


def final_offers(world):
    return [(r, offer) for r, offer in offers(world) if offer.media[0].remote_candidates]


def edit_sdp(world, edit):
    def rewrite(message):
        if message.body.startswith(b"v=0"):
            message.body = edit(message.body.decode()).encode()

    world.proxy.rewrite = rewrite
