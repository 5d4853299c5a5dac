"""The Go example: generated, compiled and run. Its libraries are Debian's, so no module is downloaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.live_grids import live_gateway
from tests.support.programs import need, program

ROOT = Path(__file__).parents[2]
LIBRARIES = Path("/usr/share/gocode")


@pytest.mark.long
def test_the_go_example_plans_a_job(tmp_path):
    go, *_ = map(program, ("go", "protoc-gen-go", "protoc-gen-go-grpc"))
    need((LIBRARIES / "src/google.golang.org/grpc").is_dir(), "Debian's golang-google-grpc-dev")
    folder = shutil.copytree(ROOT / "examples/go", tmp_path / "src/lowtide")
    outputs = ["--go_out=module=lowtide:.", "--go-grpc_out=module=lowtide:."]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'protos'}", *outputs]
    subprocess.run([*protoc, *(ROOT / "protos").rglob("*.proto")], cwd=folder, check=True)
    environment = os.environ | {"GO111MODULE": "off", "GOPATH": f"{tmp_path}:{LIBRARIES}", "LOWTIDE_TOKEN": "secret"}
    subprocess.run([go, "build"], cwd=folder, check=True, env=environment)
    with live_gateway("store.db") as (cluster, clean):
        printed = subprocess.check_output(
            [folder / "lowtide", cluster.address(), "DE", "FR"], env=environment, text=True
        )
    assert printed.startswith(f"Run on FR at {clean:%Y-%m-%dT%H}:00:00Z: 37.")
