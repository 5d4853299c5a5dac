import threading
from concurrent.futures import ThreadPoolExecutor

from lowtide.modelling.checkpoints import MINI, load_checkpoints
from lowtide_tsfm.mini.model import BUNDLED


def test_services_in_one_process_never_load_at_the_same_time():
    meeting = threading.Barrier(2)

    def load(_):
        try:
            meeting.wait(0.5)
        except threading.BrokenBarrierError:
            return "alone"
        return "together"

    with ThreadPoolExecutor(2) as pool:
        loaded = pool.map(
            lambda task: load_checkpoints({}, task, {MINI: load}, {MINI: BUNDLED})[MINI], ("forecast", "impute")
        )
    assert list(loaded) == ["alone", "alone"]
