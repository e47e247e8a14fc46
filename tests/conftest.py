import compileall
import gc

from tests.lab.process import CHECKOUT


def pytest_sessionstart():
    """Where Python may not write bytecode, each process that a test starts would compile anew."""
    for package in ("ice", "rtp", "sdp", "sipua"):
        compileall.compile_dir(CHECKOUT / package, quiet=2)


def pytest_collection_finish():
    """Or each full collection would walk every module and test again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)
