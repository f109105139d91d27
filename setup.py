"""The compiled operations. They are optional: without a C++17 compiler the rest still installs."""

import platform
import sys
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("backends/native")
if sys.platform == "win32":
    FLAGS = ["/std:c++17", "/O2", "/utf-8", "/openmp:experimental"]
else:
    FLAGS = ["-std=c++17", "-O2", "-g0", "-Wall", "-Wextra", "-fopenmp-simd", "-fvisibility=hidden"]
    FLAGS += ["-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-ffp-contract=fast"]

# One module for each instruction set; the processor decides which is imported.
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if platform.machine() == "x86_64" and sys.platform != "win32":
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]

setup(
    ext_modules=[
        Extension(
            f"mmv_gpu_backends._native_{name}",
            [str(SOURCES / "module.cpp")],
            depends=sorted(map(str, SOURCES.glob("*.h"))),
            define_macros=[("MODULE", f"_native_{name}"), ("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=FLAGS + flags,
            py_limited_api=True,
            optional=True,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ]
)
