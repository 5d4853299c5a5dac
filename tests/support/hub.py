"""A loopback stand-in for a model hub."""

import hashlib
import os
import subprocess
from contextlib import contextmanager

from tests.support.hosting import LOWTIDE
from tests.support.http import serving

COMMIT = "c" * 40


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
