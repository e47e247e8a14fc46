"""One stream as a media block for each IP version, grouped by ANAT (draft-03 §9.1).

The rest of the negotiation sees one line for each stream. The peer's blocks are folded into those
lines as its SDP comes in, and ours are spread over blocks as the last step of writing.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count

from ice.address import family, parse_ip
from sdp import Media, SessionDescription
from sdp.lines import Line
from sipua.negotiation.context import NegotiationContext
from sipua.negotiation.descriptions.blocks import Blocks
from sipua.negotiation.descriptions.writer import declined
from sipua.negotiation.dialect import named_in
from sipua.negotiation.streams.transport import StreamTransport

Families = tuple[int, ...]

_OF_ONE_BLOCK = ("candidate", "rtcp", "mid")


@dataclass(frozen=True, slots=True)
class MediaBlock:
    """One `m=` section of the SDP, which belongs to the stream with the index `line`.

    `families` are its IP versions, and are empty if it is declined. There are two only where the
    peer has put both into one block, which is then answered in the same way.
    """

    line: int
    mid: str | None = None
    families: Families = ()
    head: Line | None = None  # The m= line that declines what the peer has offered in it.


class Anat(Blocks):
    """Maps each stream to a media block for each IP version.

    Every exchange starts from the agreed blocks, so one that fails leaves nothing to undo.
    """

    def __init__(self, context: NegotiationContext) -> None:
        self._dialect = named_in(context.config)
        self._network = context.env.network
        self._agreed: tuple[MediaBlock, ...] = ()
        self._offered: tuple[MediaBlock, ...] = ()
        self._answered: tuple[MediaBlock, ...] = ()

    def commit(self) -> None:
        self._agreed = self._answered

    def read_offer(self, offer: SessionDescription) -> SessionDescription:
        lines = [block.line for block in self._agreed[: len(offer.media)]]
        groups, fresh = _groups(offer), count(len(set(lines)))
        line_of_group: dict[int | None, int] = {}
        for place, group in enumerate(groups):
            if place == len(lines):
                lines.append(line_of_group[group] if group in line_of_group else next(fresh))
            if group is not None:
                line_of_group.setdefault(group, lines[place])
        blocks = (self._block(offer, m, line) for m, line in zip(offer.media, lines, strict=True))
        folded, self._offered = self._fold(offer, tuple(blocks))
        return folded

    def read_answer(self, answer: SessionDescription) -> SessionDescription:
        folded, self._answered = self._fold(answer, self._offered)
        return folded

    def write(
        self, sdp: SessionDescription, transports: dict[int, StreamTransport], *, is_offer: bool
    ) -> None:
        if is_offer:
            blocks = self._offered = self._to_offer(sdp.media, transports)
        else:
            blocks = self._answered = self._to_answer(transports)
        groups = sdp.attributes("group")
        for places in _places(blocks).values():
            mids = [blocks[place].mid or "" for place in places if blocks[place].families]
            if len(mids) > 1:
                groups.append(" ".join(["ANAT", *mids]))
        sdp.set_attributes("group", groups)
        sdp.media = [self._spread(b, sdp.media[b.line], transports.get(b.line)) for b in blocks]

    def _block(self, offer: SessionDescription, media: Media, line: int) -> MediaBlock:
        ice = self._dialect.read(media.attributes("candidate"), None)
        addresses = [c.address for c in ice.candidates] if ice else [_host(offer, media)]
        families = tuple(sorted(set(map(family, addresses)))) if media.port else ()
        refusal = declined(media)
        return MediaBlock(line, refusal.mid, families, refusal.lines[0])

    def _fold(
        self, sdp: SessionDescription, blocks: tuple[MediaBlock, ...]
    ) -> tuple[SessionDescription, tuple[MediaBlock, ...]]:
        """Merge each stream's blocks into one line, with the candidates of both IP versions.

        Also returns the blocks, with those that we cannot use marked as declined.
        """
        lines: list[Media] = []
        taken: set[int] = set()
        groups = _groups(sdp)
        for places in _places(blocks[: len(sdp.media)]).values():
            live = [p for p in places if blocks[p].families and sdp.media[p].port]
            if not live:
                lines.append(declined(sdp.media[places[0]]))
                continue
            main = max(live, key=lambda p: self._merit(sdp, p))
            twins = (
                p
                for p in live
                if groups[p] is not None
                and groups[p] == groups[main]
                and not set(blocks[p].families) & set(blocks[main].families)
                and _same_stream(sdp.media[p], sdp.media[main])
            )
            both = sorted({main, next(twins, main)})
            candidates = [line for p in both for line in sdp.media[p].attributes("candidate")]
            lines.append(media := Media(sdp.media[main].lines))
            if len(both) > 1:
                media.set_attributes("candidate", filter(str.isprintable, candidates))
            taken.update(both)
        kept = (b if p in taken else replace(b, families=()) for p, b in enumerate(blocks))
        return SessionDescription(sdp.lines, lines), tuple(kept)

    def _merit(self, sdp: SessionDescription, place: int) -> tuple[bool, bool]:
        """Whether that block is in use already, and whether we have a route to its address."""
        host = _host(sdp, sdp.media[place])
        in_use = place < len(self._agreed) and bool(self._agreed[place].families)
        return in_use, bool(parse_ip(host) and self._network.route(host))

    def _to_offer(
        self, lines: list[Media], transports: dict[int, StreamTransport]
    ) -> tuple[MediaBlock, ...]:
        """Lay out our offer's blocks. Each keeps its place and its IP version (RFC 3264 §8)."""
        blocks, places_of = list(self._agreed), _places(self._agreed)
        for line, media in enumerate(lines):
            places = sorted(places_of[line], key=lambda place: not blocks[place].families)
            live = [blocks[place].families for place in places if blocks[place].families]
            wanted = _to_be_offered(transports[line], live) if line in transports else []
            while len(places) < max(len(wanted), 1):
                places.append(len(blocks))
                blocks.append(MediaBlock(line))
            homeless = [families for families in wanted if families not in live]
            for place in places:
                families, mid = blocks[place].families, blocks[place].mid
                if families not in wanted:
                    families = homeless.pop(0) if homeless else ()
                if mid is None and (media.mid or len(wanted) > 1):
                    used = {block.mid for block in blocks}
                    mid = next(str(n) for n in count(place) if str(n) not in used)
                blocks[place] = replace(blocks[place], mid=mid, families=families)
        return tuple(blocks)

    def _to_answer(self, transports: dict[int, StreamTransport]) -> tuple[MediaBlock, ...]:
        blocks = [replace(block, families=()) for block in self._offered]
        places_of = _places(self._offered)
        for line, transport in transports.items():
            live = [place for place in places_of[line] if self._offered[place].families]
            ours = _own_families(transport)
            served = [place for place in live if set(self._offered[place].families) & set(ours)]
            for place in served:
                blocks[place] = self._offered[place]
            if not served:  # The stream is accepted all the same, so that ICE can say why it fails.
                blocks[live[0]] = replace(blocks[live[0]], families=ours[:1])
        return tuple(blocks)

    def _spread(self, block: MediaBlock, line: Media, transport: StreamTransport | None) -> Media:
        """Write a block from its stream's line, with the addresses of its own IP version."""
        if transport is None or not block.families:
            media = declined(line)
            if block.head:
                media.lines[0] = block.head
            media.mid = block.mid
            return media
        media = Media(line.lines)
        media.mid = block.mid
        if len(block.families) == 1 and len(_own_families(transport)) > 1:
            defaults = transport.defaults_in(block.families[0])
            rtp, rtcp = defaults[1], defaults.get(2)
            head = Media.create(line.kind, rtp.port, line.protocol, line.format_tokens)
            media.lines[0], media.connection = head.lines[0], rtp.address
            media.rtcp = rtcp.transport_address if rtcp else None
            values = line.attributes("candidate")
            media.set_attributes("candidate", [v for v in values if self._is_of(v, block)])
        return media

    def _is_of(self, candidate: str, block: MediaBlock) -> bool:
        ice = self._dialect.read([candidate], None)
        return ice is not None and family(ice.candidates[0].address) in block.families


def _places(blocks: tuple[MediaBlock, ...]) -> dict[int, list[int]]:
    """Return the positions in the SDP of each stream's blocks."""
    places = defaultdict(list)
    for place, block in enumerate(blocks):
        places[block.line].append(place)
    return places


def _groups(sdp: SessionDescription) -> list[int | None]:
    """For each block, the number of the ANAT group that it is in."""
    numbers: dict[str | None, int] = {}
    for number, words in enumerate(map(str.split, sdp.attributes("group"))):
        if words[:1] == ["ANAT"]:
            numbers.update(dict.fromkeys(words[1:], number))
    return [numbers.get(media.mid) for media in sdp.media]


def _host(sdp: SessionDescription, media: Media) -> str:
    return media.connection or sdp.connection or ""


def _same_stream(one: Media, other: Media) -> bool:
    """Whether two blocks have the same formats and keys, as ICE may choose either's address."""

    def terms(media: Media) -> tuple[object, ...]:
        shared = {a for a in media.values("a") if a.partition(":")[0] not in _OF_ONE_BLOCK}
        return media.kind, media.protocol, media.format_tokens, shared

    with_ice = one.attribute("candidate") and other.attribute("candidate")
    return bool(with_ice) and terms(one) == terms(other)


def _own_families(transport: StreamTransport) -> Families:
    """Return our IP versions, the default's first: a peer without ANAT takes the first block."""
    listed = transport.described.candidates if transport.described else ()
    first = family(transport.default.address)
    versions = {family(c.address) for c in listed if c.component == 1} or {first}
    return tuple(sorted(versions, key=lambda version: version != first))


def _to_be_offered(transport: StreamTransport, live: list[Families]) -> list[Families]:
    """Return the IP versions of each block to offer for a stream.

    A block is added only when ICE begins or restarts, so that a hold changes nothing else.
    """
    ours = _own_families(transport)
    begins = transport.ice is not None and transport.ice.proposed is not None
    kept = [families for families in live if set(families) & set(ours)]
    if kept and (not begins or len(kept[0]) > 1):
        return kept
    return [(version,) for version in ours]
