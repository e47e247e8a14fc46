"""A media block for each IP version, grouped by ANAT (draft-ietf-mmusic-ice-03 §9.1)."""

import asyncio

import pytest

import sdp
from ice.address import family
from rtp import Kind, classify
from tests.audio import both_hear
from tests.sim import simulated

DRAFT = {"ice__dialect": "draft-03"}


async def dual_phone(world, user=None, **settings):
    host = world.host(version=6)
    world.link(host, name="v4")
    return await world.phone(user, host=host, **DRAFT, **settings)


def versions(description):
    """For each block: None if it is declined, else the IP versions of all its addresses."""

    def of(media):
        addresses = [description.destination_of(media, n)[0] for n in (1, 2)]
        addresses += [w for line in media.attributes("candidate") for w in line.split()[4::4]]
        return set(map(family, addresses))

    return [of(media) if media.port else None for media in description.media]


def groups(description):
    """The places of the blocks in each ANAT group."""
    mids = [media.mid for media in description.media]
    found = [group.split() for group in description.attributes("group")]
    return [[mids.index(mid) for mid in group[1:]] for group in found if group[0] == "ANAT"]


class Peer:
    """A scripted peer with a socket of each version, which answers no check."""

    def __init__(self, world):
        self.sip, self.packets, self.at = world.peer(), {4: [], 6: []}, {}
        for version, packets in self.packets.items():
            host = world.host(version=version)
            self.at[version] = host.bind((host.ip, 0), lambda d, _, p=packets: p.append(d)).address

    def block(self, version, mid, *, ice=True, port=None, also=()):
        ip, own_port = self.at[version]
        lines = [
            f"m=audio {own_port if port is None else port} RTP/AVP 0",
            f"c=IN IP{version} {ip}",
        ]
        for v in (version, *also) if ice and port != 0 else ():
            lines.append("a=candidate:c{0} 0.5 frag{0} password{0} {1} {2}".format(v, *self.at[v]))
        return [*lines, f"a=mid:{mid}"]

    def sdp(self, *blocks, group=None, version=1):
        head = ["v=0", f"o=- 1 {version} IN IP4 {self.sip.ip}", "s=-", "t=0 0"]
        head += [f"a=group:ANAT {group}"] if group else []
        return "\r\n".join([*head, *(line for block in blocks for line in block), ""])

    async def offer(self, phone, body):
        self.sip.request("INVITE", phone, body)
        self.call = await phone.next_call()
        await self.call.answer()
        self.accepted = await self.sip.expect(200, skip=[180])
        self.sip.request("ACK", self.accepted)
        await asyncio.sleep(1)
        return sdp.parse(self.accepted.body)

    def gets_rtp(self):
        return {v for v, got in self.packets.items() if Kind.RTP in map(classify, got)}

    def is_checked(self):
        return {v for v, got in self.packets.items() if any(b"frag%d" % v in d for d in got)}


@simulated
async def test_offer_has_a_block_for_each_version_and_both_are_checked(world):
    phone, peer = await dual_phone(world), Peer(world)

    phone.dial(peer.sip.uri)
    offer = sdp.parse((invite := await peer.sip.expect("INVITE")).body)

    assert versions(offer) == [{4}, {6}] and groups(offer) == [[0, 1]]
    for media in offer.media:
        (words,) = map(str.split, media.attributes("candidate"))
        defaults = [offer.destination_of(media, n) for n in (1, 2)]
        assert defaults == [(words[n], int(words[n + 1])) for n in (4, 8)]
    first, second = (media.mid for media in offer.media)
    blocks = peer.block(4, first), peer.block(6, second)
    peer.sip.reply(invite, 200, peer.sdp(*blocks, group=f"{first} {second}"))
    await asyncio.sleep(1)
    assert peer.is_checked() == {4, 6}


@pytest.mark.parametrize(("accepted", "used"), [({4}, 4), ({6}, 6), ({4, 6}, 4)])
@simulated
async def test_peer_without_ice_may_take_either_block(world, accepted, used):
    phone, peer = await dual_phone(world), Peer(world)
    call = phone.dial(peer.sip.uri)
    first = sdp.parse((invite := await peer.sip.expect("INVITE")).body)
    blocks = [peer.block(v, v, ice=False, port=None if v in accepted else 0) for v in (4, 6)]

    peer.sip.reply(invite, 200, peer.sdp(*blocks))
    await peer.sip.expect("ACK")
    await asyncio.sleep(1)
    holding = asyncio.create_task(call.hold())
    again = sdp.parse((invite := await peer.sip.expect("INVITE")).body)
    peer.sip.reply(invite, 200, peer.sdp(*blocks, version=2))
    await holding

    assert peer.gets_rtp() == {used} and not groups(again)
    assert versions(again) == [{v} if v == used else None for v in (4, 6)]
    place = (4, 6).index(used)
    assert again.destination_of(again.media[place]) == first.destination_of(first.media[place])
    assert [media.mid for media in again.media] == [media.mid for media in first.media]


@pytest.mark.parametrize("dual", [True, False])
@simulated
async def test_grouped_blocks_are_answered_as_one_stream(world, dual):
    phone = await (dual_phone(world) if dual else world.phone(**DRAFT))
    peer = Peer(world)

    answer = await peer.offer(phone, peer.sdp(peer.block(6, "a"), peer.block(4, "b"), group="a b"))

    assert versions(answer) == [{6} if dual else None, {4}]
    assert groups(answer) == ([[0, 1]] if dual else [])
    assert [media.mid for media in answer.media] == ["a", "b"]
    assert peer.is_checked() == ({4, 6} if dual else {4})


@simulated
async def test_group_without_ice_is_answered_in_the_block_that_we_can_reach(world):
    phone, peer = await world.phone(**DRAFT), Peer(world)
    blocks = peer.block(6, "a", ice=False), peer.block(4, "b", ice=False)

    answer = await peer.offer(phone, peer.sdp(*blocks, group="a b"))

    assert versions(answer) == [None, {4}] and peer.gets_rtp() == {4}


@simulated
async def test_one_block_is_answered_with_the_versions_that_it_has(world):
    phone = await dual_phone(world)

    for version, also in ((4, ()), (6, ()), (4, (6,))):
        peer = Peer(world)
        answer = await peer.offer(phone, peer.sdp(peer.block(version, "a", also=also)))

        assert versions(answer) == [{version, *also}] and peer.is_checked() == {version, *also}


@simulated
async def test_offer_that_gives_up_its_first_block_is_no_restart(world):
    phone, peer = await dual_phone(world), Peer(world)
    first = await peer.offer(phone, peer.sdp(peer.block(6, "a"), peer.block(4, "b"), group="a b"))

    body = peer.sdp(peer.block(6, "a", port=0), peer.block(4, "b"), version=2)
    peer.sip.request("UPDATE", peer.accepted, body)
    answer = sdp.parse((await peer.sip.expect(200)).body)

    assert versions(answer) == [None, {4}] and answer.media[1] == first.media[1]
    assert answer.origin.version == first.origin.version + 1
    assert not phone.events("ice.restarted")


@pytest.mark.parametrize("interfaces", ["*", "v4", "eth0"], ids=["both", "IPv4", "IPv6"])
@simulated
async def test_blocks_keep_their_places_through_a_call(world, interfaces):
    alice = await dual_phone(world, "alice")
    bob = await dual_phone(world, "bob", ice__interfaces=interfaces)
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)

    await calls[1].hold()
    await calls[1].resume()
    await calls[0].add_stream()
    await calls[1].restart_ice()
    await calls[0].restart_ice()
    await asyncio.sleep(5)

    assert await both_hear(*calls) and not alice.events("ice.failed")
    assert {event.stream for event in bob.events("ice.selected")} == {0, 1}
    last = sdp.parse(world.proxy.requests("INVITE")[-1].body)
    assert versions(last) == [{4}, {6}] * 2 and groups(last) == [[0, 1], [2, 3]]
    assert len(alice.events("ice.restarted")) == 2


@simulated
async def test_declined_block_that_is_used_anew_does_not_displace_the_audio(world):
    phone, peer = await world.phone(**DRAFT), Peer(world)
    audio, video = peer.block(4, "b"), peer.block(4, "c", ice=False)
    first = await peer.offer(phone, peer.sdp(peer.block(6, "a"), audio, group="a b"))
    video[0] = video[0].replace("audio", "video")

    peer.sip.request("UPDATE", peer.accepted, peer.sdp(video, audio, version=2))
    answer = sdp.parse((await peer.sip.expect(200)).body)

    assert answer.media[1] == first.media[1]
    assert (answer.media[0].kind, answer.media[0].port) == ("video", 0)


@simulated
async def test_standard_agent_that_takes_both_blocks_is_heard(world):
    alice, host = await dual_phone(world, "alice"), world.host(version=6)
    world.link(host, name="v4")

    calls = await world.connect(alice, await world.phone("bob", host=host))
    await asyncio.sleep(60)

    assert versions(sdp.parse(world.proxy.requests("INVITE")[0].body)) == [{4}, {6}]
    assert await both_hear(*calls)


@simulated
async def test_audio_is_found_after_a_group_of_video(world):
    phone, peer = await world.phone(**DRAFT), Peer(world)
    video = [["m=video 9 RTP/AVP 31", *peer.block(v, v, ice=False)[1:]] for v in (4, 6)]

    peer.sip.request("INVITE", phone, peer.sdp(*video, peer.block(4, "a"), group="4 6"))
    call = await phone.next_call()
    assert call.codec == "PCMU"
    await call.answer()
    peer.sip.request("ACK", accepted := await peer.sip.expect(200, skip=[180]))

    assert versions(sdp.parse(accepted.body)) == [None, None, {4}]
