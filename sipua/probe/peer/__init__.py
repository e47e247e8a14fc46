"""The scenarios for a TARGET: a peer that answers calls by itself."""

from sipua.probe.peer import ice, media, sip
from sipua.probe.scenarios import scenarios_in

SCENARIOS = scenarios_in(vars(sip), vars(ice), vars(media))
