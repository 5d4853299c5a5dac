"""Peers run in environments of their own: their pins conflict with ours."""

import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # For the peers too: no benchmark calls out.

PEERS = Path(__file__).parent
RELEASE = "250831f"
_REPOSITORY = PEERS.parents[1]
_TESTED_LIBRARIES = ["--constraint", str(_REPOSITORY / "requirements-dev.txt")]
_REQUIREMENTS = {
    "statsforecast": ["statsforecast==2.1.1"],
    "mlserver": ["mlserver==1.7.1", "uvloop<0.22", "onnxruntime"],
}


def python_for(peer: str, environments: Path) -> Path:
    """The interpreter of a peer, which is installed on first use. Any other name is Lowtide at that commit."""
    folder = environments.resolve() / peer
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        _install(folder, _REQUIREMENTS.get(peer) or _release_in(folder, peer))
        (folder / "installed").touch()
    return folder / "bin/python"


def python_for_checkout(environments: Path) -> Path:
    """The interpreter of a base install of this checkout as it now is: what a user has, without the tools."""
    folder = environments.resolve() / "checkout"
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    _install(folder, [str(_REPOSITORY), *_TESTED_LIBRARIES])
    return folder / "bin/python"


def _install(folder: Path, requirements: list[str]) -> None:
    subprocess.run([folder / "bin/python", "-I", "-m", "pip", "install", "--quiet", *requirements], check=True)


def _release_in(folder: Path, commit: str) -> list[str]:
    """Pip's arguments for the release. It gets the libraries that this commit is tested on, so only Lowtide differs."""
    archive = folder / "release.tar.gz"
    subprocess.run(["git", "archive", "--prefix=lowtide/", "--output", archive, commit], cwd=_REPOSITORY, check=True)
    return [str(archive), *_TESTED_LIBRARIES]
