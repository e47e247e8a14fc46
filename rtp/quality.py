"""An estimate of what a call sounds like, by the usual simplification of the E-model (G.107)."""

from rtp.codecs import Codec


def r_factor(codec: Codec, loss: float, delay: float) -> float:
    """Rate a call from 0 to 93.2.

    `loss` is the share of packets lost or too late, and `delay` the seconds from mouth to ear.
    """
    milliseconds, percent = 1000 * delay, 100 * loss
    by_delay = 0.024 * milliseconds + 0.11 * max(0.0, milliseconds - 177.3)
    by_loss = 95 * percent / (percent + codec.loss_robustness)
    return max(0.0, 93.2 - by_delay - by_loss)


def mos(r: float) -> float:
    """Convert an R factor into a mean opinion score, from 1 to about 4.4."""
    return max(1.0, 1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r))
