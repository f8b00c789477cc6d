import os
import shutil
import sys
from pathlib import Path

import pytest

# Most tests are of the IPOPT that pip installs. An executable on the PATH is kept for those that ask for it.
if (ipopt := shutil.which("ipopt")) is not None:
    folder = Path(ipopt).parent
    if all(shutil.which(name, path=folder) for name in ("bonmin", "cbc")):
        os.environ.setdefault("SOLVERS_FOLDER", str(folder))
    others = (
        entry for entry in os.environ["PATH"].split(os.pathsep) if not shutil.which("ipopt", path=entry)
    )
    os.environ["PATH"] = os.pathsep.join(others)
# The environment's own scripts (pyomo, pounce, dask) are found whether or not it is active.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# For `benchmarks`. It comes last, so that an installed package is the one that is tested.
sys.path.append(str(Path(__file__).parents[1]))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
