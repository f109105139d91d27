"""`mmv-gpu info`: what can run here, and why the rest cannot."""

import platform

from mmv_gpu import __version__
from mmv_gpu._devices import backend_names, choose_backend, load_adapter


def run_info() -> None:
    print(f"mmv-gpu {__version__}, Python {platform.python_version()}")
    names = backend_names()
    for name in names:
        print(f"  {name:<{max(map(len, names))}}  {_describe_backend(name)}")
    host = load_adapter("numpy").on(None)
    print(f"--device auto uses {choose_backend([host], 'auto', None).label}")


def _describe_backend(name: str) -> str:
    try:
        adapter = load_adapter(name)
        devices = ", ".join(adapter.devices()) or adapter.on(None).label
    except RuntimeError as error:
        return f"unavailable: {error}"
    try:
        adapter.on("cuda")
    except RuntimeError as error:
        return f"{devices} (no cuda: {error})"
    return devices
