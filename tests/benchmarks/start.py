"""A command on a tiny log, against importing the libraries that it cannot do without."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from scenarios import load_scenario
from tests.benchmarks.measure import Figure, race

SMALL = {"protocol": "two-way", "layout.anchors": 4, "options.messages": 4, "sigma": 1e-4}


def _python(folder, *arguments):
    # An installed package has its byte code, and a checkout may not.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/cache"}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True).stdout


def figures():
    run = load_scenario("paper", SMALL).simulate()
    with tempfile.TemporaryDirectory() as folder:
        run.save(folder)
        command = partial(
            _python, folder, "-m", "tickloc", "estimate", f"{folder}/log.csv", "--site", f"{folder}/site.toml"
        )
        position = json.loads(command("--json"))["nodes"]["T1"]["position"]
        assert np.linalg.norm(np.subtract(position, run.truth.nodes["T1"].position)) < 0.1

        def check(shown, _):
            assert f"{position[0]:.3f} m" in shown.decode()

        libraries = partial(_python, folder, "-c", "import pandas, scipy.linalg")
        (ours, _), (theirs, _) = race(command, libraries, check=check, rounds=13)
    what = f"estimate on {len(run.log)} rows, over importing pandas and scipy.linalg"
    yield Figure(what, ours / theirs, most=1.5, detail=f"{ours:.2f} s against {theirs:.2f} s")
