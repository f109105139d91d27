"""`make` installs the CuPy that fits the machine, and builds again when the C++ changes."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")


def plan(folder, *arguments):
    """What `make` would run, with its virtual environment and first tools in `folder`."""
    return subprocess.run(
        ["make", "--dry-run", *arguments, f"VENV={folder / 'venv'}"],
        cwd=Path(__file__).parents[1],
        env={"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=True,
    ).stdout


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
    assert re.findall(r'install .*"\.\[(cuda\d+)\]"', plan(tmp_path, target)) == expected


@pytest.mark.parametrize("target", ["demo", "test"])
@pytest.mark.parametrize(
    ("changed", "installs"),
    [
        ("setup.py", 1),
        ("backends/native/module.cpp", 1),
        ("backends/native/scalars.h", 1),
        ("mmv_gpu/__init__.py", 0),
    ],
)
def test_a_change_to_the_compiled_code_installs_again(tmp_path, target, changed, installs):
    (tmp_path / "venv" / "bin").mkdir(parents=True)
    for name in ("bin/python", ".core", ".dev", ".cupy-stand-in"):
        (tmp_path / "venv" / name).touch()
    commands = plan(tmp_path, target, f"--what-if={changed}", "GPU_EXTRA=")
    assert commands.count("pip install") == installs
