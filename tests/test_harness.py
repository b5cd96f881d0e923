"""The quick, seeded forms of the scripts."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.long


def script(*arguments):
    result = subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_stress(fuse):
    assert "tensorstore" in script("scripts.stress", "--quick")


def test_fuzzing():
    printed = script("scripts.fuzz", "--cases", "300")
    assert "'read'" in printed and "'refused'" in printed
