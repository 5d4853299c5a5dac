"""Peers run in environments of their own: their pins conflict with ours."""

import subprocess
import sys
from pathlib import Path

PEERS = Path(__file__).parent
RELEASE = "c7c5d56"
_REQUIREMENTS = {
    "statsforecast": ["statsforecast==2.1.1"],
    "mlserver": ["mlserver==1.7.1", "uvloop<0.22", "onnxruntime"],
}


def python_for(peer: str, environments: Path) -> Path:
    """The interpreter of a peer, which is installed on first use. The peer "release" is Lowtide at `RELEASE`."""
    folder = environments.resolve() / peer
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        requirements = _release_in(folder) if peer == "release" else _REQUIREMENTS[peer]
        subprocess.run([folder / "bin/python", "-I", "-m", "pip", "install", "--quiet", *requirements], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def _release_in(folder: Path) -> list[str]:
    """Pip's arguments for the release. It gets the libraries that this commit is tested on, so only Lowtide differs."""
    repository, archive = PEERS.parents[1], folder / "release.tar.gz"
    subprocess.run(["git", "archive", "--prefix=lowtide/", "--output", archive, RELEASE], cwd=repository, check=True)
    return [str(archive), "--constraint", str(repository / "requirements-dev.txt")]
