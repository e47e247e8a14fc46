"""The audio codecs, by name."""

from rtp.codecs.base import Codec, Decoder, Encoder
from rtp.codecs.g711 import PCMA, PCMU
from rtp.codecs.g722 import G722
from rtp.codecs.opus import OPUS

CODECS = {codec.name.lower(): codec for codec in (OPUS, G722, PCMU, PCMA)}

__all__ = ["CODECS", "Codec", "Decoder", "Encoder"]
