import os
import sys
from pathlib import Path

import pytest

# The environment's own scripts (pyomo, pounce, dask) are found whether or not it is active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# For `benchmarks`. It comes last, so that an installed package is the one that is tested.
sys.path.append(str(Path(__file__).parents[1]))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
