"""`make` installs the CuPy that fits the machine's driver and GPUs."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize("target", ["demo", "test"])
@pytest.mark.parametrize(
    ("gpus", "expected"),
    [
        ("580.65.06, 8.9", ["cuda13"]),
        ("550.54.15, 8.9", ["cuda12"]),
        ("580.65.06, 8.9\n580.65.06, 6.1", ["cuda12"]),
        ("470.82.01, 7.5", []),
        ("NVIDIA-SMI has failed because it could not communicate with the NVIDIA driver.", []),
    ],
)
def test_the_extra_follows_nvidia_smi(tmp_path, target, gpus, expected):
    (tool := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{gpus}'\n")
    tool.chmod(0o755)
    plan = subprocess.run(
        ["make", "--dry-run", target, f"VENV={tmp_path / 'venv'}"],
        cwd=Path(__file__).parents[1],
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert re.findall(r'install .*"\.\[(cuda\d+)\]"', plan.stdout) == expected
