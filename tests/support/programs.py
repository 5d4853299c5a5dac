"""What some tests need beyond Python. Without it they skip, and in CI they fail."""

import os
import shutil

import pytest


def need(found, what):
    if not found:
        assert not os.environ.get("CI"), f"CI needs {what}"
        pytest.skip(f"needs {what}")
    return found


def program(name):
    """Its path. Debian puts servers in /usr/sbin, which only root's PATH has."""
    return need(shutil.which(name) or shutil.which(name, path="/usr/sbin"), f"{name} on PATH")
