"""Results on disk: JSON with the hardware and versions, and tables made from it."""

import json
import os
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeAlias

import psutil
from threadpoolctl import threadpool_info

from mmv_gpu._system.hardware import cpu_name

OUTPUT = Path("benchmark-output")
_PACKAGES = (
    *("mmv-gpu", "numpy", "scipy", "torch", "cupy-cuda12x", "cupy-cuda13x"),
    *("spams-bin", "spgl1", "scikit-learn", "abess"),
)

Row: TypeAlias = dict[str, Any]


def machine() -> Row:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": cpu_name(),
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "blas_kernels": sorted({one.get("architecture", "") for one in threadpool_info()} - {""}),
        "versions": versions,
    }


def save(path: Path, content: Mapping[str, Any]) -> None:
    """Write whole or not at all, so that an interrupted run leaves a file to resume from."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({**content, "machine": machine()}, ensure_ascii=False)
    text = text.replace("}, {", "},\n{")  # a record a line, for readable diffs
    draft = path.with_suffix(".draft")
    draft.write_text(text + "\n", encoding="utf-8")
    draft.replace(path)


def load(path: Path) -> Row:
    """The saved content, or nothing if there is no such file."""
    return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}


def markdown_table(rows: Sequence[Row]) -> str:
    """The keys are the headings; a row may lack some."""
    headings = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[cell_text(row.get(key, "")) for key in headings] for row in rows]
    lines = [headings, ["---"] * len(headings), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
