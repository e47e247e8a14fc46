"""RTP, RTCP, codecs, playout and encryption, without I/O. Audio is 16-bit mono PCM in bytes."""

from rtp.packet import Kind as Kind
from rtp.packet import Packet as Packet
from rtp.packet import classify as classify
