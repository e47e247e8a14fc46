"""What differs between versions of ICE. An agent holds one dialect and asks it."""

from ice.dialects.base import Dialect as Dialect
from ice.dialects.draft03 import DRAFT_03
from ice.dialects.microsoft import MS_ICE2
from ice.dialects.standard import RFC5245
from ice.dialects.standard import RFC8445 as RFC8445

DIALECTS: dict[str, Dialect] = {d.name: d for d in (RFC8445, RFC5245, MS_ICE2, DRAFT_03)}
