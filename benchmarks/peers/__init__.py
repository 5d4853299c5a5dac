"""Peers run in environments of their own: their pins conflict with ours."""

import subprocess
import sys
from pathlib import Path

PEERS = Path(__file__).parent
_REQUIREMENTS = {
    "statsforecast": ["statsforecast==2.1.1"],
    "mlserver": ["mlserver==1.7.1", "uvloop<0.22", "onnxruntime"],
}


def python_for(peer: str, environments: Path) -> Path:
    folder = environments.resolve() / peer
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *_REQUIREMENTS[peer]], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"
