"""Where the recorded data sets are. They are no part of the project, so their tests may skip."""

import os
from pathlib import Path

_BESIDE_THE_CLONE = Path(__file__).resolve().parents[2] / "shared" / "data"
DATA = Path(os.environ.get("MMV_GPU_DATA", _BESIDE_THE_CLONE))
ABSENT = "the recorded data is absent; MMV_GPU_DATA names its folder"
