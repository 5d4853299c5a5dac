import pytest

from tests.support.checkpoints import TINY, write_checkpoint


@pytest.fixture(scope="session")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    return {kind: str(write_checkpoint(kind, folder / kind)) for kind in TINY}
