import logging
import threading
import warnings

from pmstack.backends.pymc.graph import quiet


def test_pymc_is_heard_again_once_the_last_thread_has_finished(caplog):
    logger = logging.getLogger("pymc.sampling")
    entered, leave = threading.Event(), threading.Event()

    def outlast() -> None:
        with quiet():
            entered.set()
            leave.wait(60)

    other = threading.Thread(target=outlast)
    with quiet():
        with quiet():
            other.start()
            entered.wait(60)
        logger.error("ours")
    logger.error("the other thread's")
    leave.set()
    other.join()
    logger.error("the user's")
    assert caplog.messages == ["the user's"]


def test_a_deprecated_call_that_is_hushed_is_still_seen_by_the_tests(deprecations):
    def old():
        warnings.warn("going", FutureWarning, stacklevel=2)

    with quiet():
        exec("old()", {"__name__": "pmstack.any", "old": old})
    assert deprecations == ["<module>: going"]
    deprecations.clear()
