"""Write the Python stubs and the comments of `protos/`, or with `--check` fail if the committed ones differ."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet

ROOT = Path(__file__).resolve().parent.parent
STUBS = Path("lowtide/v1")
COMMENTS = "comments.json"  # The stubs' descriptors have none, and the OpenAPI description wants them.


def generate(into: Path) -> dict[str, bytes]:
    outputs = [f"--{kind}_out={into}" for kind in ("python", "grpc_python", "mypy", "mypy_grpc")]
    outputs += [f"--descriptor_set_out={into / 'contract'}", "--include_source_info"]
    protos = sorted(str(path) for path in (ROOT / "protos").rglob("*.proto"))
    plugins = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    command = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'protos'}", *outputs, *protos]
    subprocess.run(command, check=True, stderr=subprocess.PIPE, env={**os.environ, "PATH": plugins})
    contract = FileDescriptorSet.FromString((into / "contract").read_bytes())
    (into / STUBS / COMMENTS).write_text(json.dumps(dict(sorted(comments_in(contract))), indent=1) + "\n")
    # Files of messages alone get empty service stubs, which nothing imports.
    stubs = read_stubs(into)
    return {name: text for name, text in stubs.items() if "_grpc" not in name or b"Stub" in text}


def comments_in(contract: FileDescriptorSet) -> Iterator[tuple[str, str]]:
    """Each comment, under the full name of what it stands above."""
    for file in contract.file:
        for location in file.source_code_info.location:
            # A path has pairs of a field's number and an index into that field, from the file down.
            if location.leading_comments and len(location.path) % 2 == 0:
                part: Any = file
                names = [file.package]
                for number, index in zip(location.path[::2], location.path[1::2], strict=True):
                    part = getattr(part, part.DESCRIPTOR.fields_by_number[number].name)[index]
                    names.append(part.name)
                yield ".".join(names), " ".join(location.leading_comments.split())


def read_stubs(root: Path) -> dict[str, bytes]:
    paths = [*(root / STUBS).glob("*_pb2*"), *(root / STUBS).glob(COMMENTS)]
    return {path.name: path.read_bytes() for path in paths}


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
