"""RTP, RTCP, codecs, playout and encryption, without I/O. Audio is 16-bit mono PCM in bytes."""

from rtp.packet import Kind, Packet, classify

__all__ = ["Kind", "Packet", "classify"]
