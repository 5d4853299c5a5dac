"""A loopback stand-in for a model hub, and published weights from the real one."""

import hashlib
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.hosting import LOWTIDE
from tests.support.http import serving

COMMIT = "c" * 40
_DOWNLOAD = "from lowtide.modelling.checkpoints import Checkpoint; print(Checkpoint.open({!r}).folder)"


def published(name):
    """The folder of a hub's model. It is fetched once, by another process, as the tests' own stays on loopback."""
    for offline in "10":
        environment = os.environ | {"HF_HUB_OFFLINE": offline}
        run = subprocess.run(
            [sys.executable, "-c", _DOWNLOAD.format(name)], env=environment, capture_output=True, text=True
        )
        if run.returncode == 0:
            return run.stdout.strip()
    if "the hub did not supply it" not in run.stderr:
        pytest.fail(run.stderr)
    return pytest.skip(f"the model hub cannot be reached, or does not supply {name}")


@contextmanager
def serving_hub(repository, folder, cache):
    """Yields a function that runs `lowtide` against it, and the set of files that were fetched."""
    files, fetched = {path.name: path.read_bytes() for path in folder.iterdir()}, set()
    digests = {name: hashlib.sha1(content).hexdigest() for name, content in files.items()}

    def answer(request):
        name = request.path.rpartition("/")[2]
        if request.path.startswith(f"/api/models/{repository}/tree"):
            return 200, [{"type": "file", "path": n, "size": len(files[n]), "oid": digests[n]} for n in files]
        if request.path.startswith(f"/api/models/{repository}"):
            return 200, {"id": repository, "sha": COMMIT, "siblings": [{"rfilename": n} for n in files]}
        if request.path.startswith(f"/{repository}/resolve/") and name in files:
            fetched.add(name)
            return 200, files[name], {"ETag": f'"{digests[name]}"', "X-Repo-Commit": COMMIT}
        return 404, {}

    with serving(answer) as url:

        def run(*arguments, **environment):
            hub = {"HF_ENDPOINT": url, "HF_HOME": str(cache), "HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_XET": "1"}
            hub["LOWTIDE_OFFLINE"] = "false"
            return subprocess.check_output([*LOWTIDE, *arguments], env=os.environ | hub | environment, text=True)

        yield run, fetched
