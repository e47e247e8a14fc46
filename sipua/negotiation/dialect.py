"""Chooses the ICE dialect of a negotiation, and adapts the settings to it."""

from dataclasses import replace

from ice.dialects import DIALECTS, RFC8445, Dialect
from sdp import SessionDescription
from sipua.config import Config, IceConfig
from sipua.events import IceDialect
from sipua.negotiation.context import NegotiationContext


def speaking(context: NegotiationContext, dialect: Dialect) -> NegotiationContext:
    """Return the context with its settings changed to what `dialect` supports."""
    settings, media = context.config.ice, context.config.media
    if not dialect.opt_in and dialect.name == settings.dialect:
        return context
    adapted = dialect.adapt(replace(settings, dialect=dialect.name))  # type: ignore[arg-type]
    assert isinstance(adapted, IceConfig)
    adapted = replace(
        adapted,
        trickle=settings.trickle if dialect.trickles else "off",
        final_offer=dialect.final_offer or settings.final_offer,  # type: ignore[arg-type]
    )
    media = replace(media, rtcp_mux=media.rtcp_mux and dialect.muxes_rtcp)
    return replace(context, config=replace(context.config, ice=adapted, media=media))


def named_in(config: Config) -> Dialect:
    """Return the dialect that `ice.dialect` names."""
    return DIALECTS[config.ice.dialect]


def dialect_for(context: NegotiationContext, offer: SessionDescription) -> Dialect:
    """Choose the dialect in which to answer a first offer.

    That is the configured one, unless it is an opt-in dialect that the offer does not fit.
    """
    named = named_in(context.config)
    if not named.opt_in or _recognised(offer) is named:
        return named
    descriptions = list(filter(None, map(offer.ice_of, offer.media)))
    return named if all(map(named.accepts, descriptions)) else RFC8445


def remark_on(context: NegotiationContext, sdp: SessionDescription) -> None:
    """Tell the user if the peer seems to speak a dialect that we have not been allowed to."""
    seen = _recognised(sdp)
    if seen and seen is not named_in(context.config) and context.config.ice.mode != "off":
        words = (
            f"The peer seems to use the {seen.name} dialect of ICE, which has weaker checks. "
            f'To speak it, give --dialect {seen.name} or set ice.dialect = "{seen.name}".'
        )
        context.trace.add("ice", words)
        context.emit(IceDialect, dialect=seen.name, explanation=words)


def _recognised(sdp: SessionDescription) -> Dialect | None:
    lines = [line for media in sdp.media for line in media.attributes("candidate")]
    return next((d for d in DIALECTS.values() if d.recognises(lines)), None) if lines else None
