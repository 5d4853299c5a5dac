"""Write the Python stubs for `protos/`, or with `--check` fail if the committed ones differ."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STUBS = Path("lowtide/v1")


def generate(into: Path) -> dict[str, bytes]:
    outputs = [f"--{kind}_out={into}" for kind in ("python", "grpc_python", "mypy", "mypy_grpc")]
    protos = sorted(str(path) for path in (ROOT / "protos").rglob("*.proto"))
    plugins = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    command = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'protos'}", *outputs, *protos]
    subprocess.run(command, check=True, stderr=subprocess.PIPE, env={**os.environ, "PATH": plugins})
    # Files of messages alone get empty service stubs, which nothing imports.
    stubs = read_stubs(into)
    return {name: text for name, text in stubs.items() if "_grpc" not in name or b"Stub" in text}


def read_stubs(root: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (root / STUBS).glob("*_pb2*")}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            fresh = generate(Path(scratch))
        except subprocess.CalledProcessError as error:
            sys.exit(error.stderr.decode())
    committed = read_stubs(ROOT)
    stale = sorted(name for name in fresh | committed if fresh.get(name) != committed.get(name))
    if "--check" in sys.argv:
        sys.exit(f"stubs out of date, run `make stubs`: {', '.join(stale)}" if stale else 0)
    for name in stale:
        if name in fresh:
            (ROOT / STUBS / name).write_bytes(fresh[name])
        else:
            (ROOT / STUBS / name).unlink()


if __name__ == "__main__":
    main()
