"""The audio codecs, by name."""

from rtp.codecs.base import Codec as Codec
from rtp.codecs.base import Decoder as Decoder
from rtp.codecs.base import Encoder as Encoder
from rtp.codecs.g711 import PCMA, PCMU
from rtp.codecs.g722 import G722
from rtp.codecs.opus import OPUS

CODECS = {codec.name.lower(): codec for codec in (OPUS, G722, PCMU, PCMA)}
