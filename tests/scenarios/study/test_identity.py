"""A study's folder never silently gives the results of other code, and more trials extend it."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

from scenarios import Scenario, load_scenario, open_study, run_study
from scenarios.study.identity.reach import Reach
from sim.log import InputError, TicklocWarning

ROOT = Path(__file__).parents[3]
HELPERS = "GAIN = 1.0\ndef scaled(metres):\n    return GAIN * metres\n"
PROTOCOL = """
import dataclasses
import numpy as np
import my_helpers

SLOT = 1e-3
BIASES = {"A1": np.array([0.0, 0.1])}

@dataclasses.dataclass
class Trim:
    metres: float = 0.0
    def applied(self, distance):
        return distance - self.metres

def flight(poll, reply, *, share=0.5):
    return (reply.stamp - poll.stamp - SLOT) * share

def script(node):
    def answer(poll):
        node.send("reply", at=poll.stamp + SLOT + 0e-9)
    if node.is_anchor:
        node.on("poll", answer)
        return
    poll = yield node.send("poll")
    reply = yield node.receive("reply")
    metres = my_helpers.scaled(flight(poll, reply) * node.site.speed) + BIASES[reply.sender][1]
    node.report(ranges={reply.sender: Trim().applied(metres)})
"""
# The text that is edited, what it becomes, and the name that the refusal gives.
EDITS = {
    "constant": ("SLOT = 1e-3", "SLOT = 1e-4", "SLOT"),
    "called function": ("- SLOT) * share", "+ SLOT) * share", "flight"),
    "handler": ("0e-9", "5e-9", "protocol"),
    "default argument": ("share=0.5", "share=0.6", "flight"),
    "array in a dict": ("0.0, 0.1", "0.0, 0.7", "BIASES"),
    "method": ("distance - self", "distance + 1 + self", "Trim"),
    "class's default": ("float = 0.0", "float = 2.0", "Trim"),
    "other module": ("GAIN = 1.0", "GAIN = 1.25", "my_helpers.GAIN"),
}
KEYS = {"layout": {"size": (10, 10), "anchors": 1, "tags": 1}, "duration": 1, "trials": 2, "methods": ["online"]}
KEYS |= {"clock": {"skew_spread": 2e-5}, "sigma": 1e-10}


@pytest.fixture
def study_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(old="", new="", out="out", **more):
        sys.modules.pop("my_helpers", None)
        Path("my_helpers.py").write_text(HELPERS.replace(old, new))
        Path("mine.py").write_text(f"# {len(old)}\n" * len(new) + PROTOCOL.replace(old, new))
        return run_study(Scenario(protocol="mine.py:script", **KEYS), out, jobs=1, **more).summary.rmse.item()

    yield run
    sys.modules.pop("my_helpers", None)


@pytest.mark.parametrize(("old", "new", "name"), EDITS.values(), ids=EDITS)
def test_an_edit_to_a_file_is_refused_by_name(study_of_files, old, new, name):
    first = study_of_files()
    with pytest.raises(InputError, match=rf"a different study \(it differs in [^,]*{name}"):
        study_of_files(old, new)
    assert study_of_files(old, new, overwrite=True) == study_of_files(old, new, out=None) != first


def test_comments_and_unused_code_change_nothing(study_of_files):
    first = study_of_files()
    with warnings.catch_warnings(action="error", category=TicklocWarning):
        assert study_of_files("\ndef script", "\nUNUSED = 3\ndef script", progress=pytest.fail) == first


@pytest.mark.slow
def test_edits_in_a_real_notebook_are_refused_and_an_unchanged_cell_is_reused(tmp_path):
    from jupyter_client import KernelManager

    (tmp_path / "my_helpers.py").write_text(HELPERS)
    outcome = f"""
import tickloc, warnings
def outcome():
    done = []
    try:
        with warnings.catch_warnings(action="error", category=tickloc.TicklocWarning):
            scenario = tickloc.Scenario(protocol=script, **{KEYS})
            tickloc.run_study(scenario, "out", jobs=2, progress=lambda *counts: done.append(counts))
    except tickloc.InputError as error:
        return str(error)
    return "run" if done else "reused"
"""
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    manager.start_kernel(cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)})
    client = manager.client()

    def after(*cells):
        client.wait_for_ready(timeout=120)
        for cell in cells:
            assert client.execute_interactive(cell, timeout=120)["content"]["status"] == "ok"
        reply = client.execute_interactive("", user_expressions={"said": "outcome()"}, timeout=120)
        return reply["content"]["user_expressions"]["said"]["data"]["text/plain"].strip("'")

    try:
        client.start_channels()
        assert after(outcome, PROTOCOL) == "run"
        for old, new, name in EDITS.values():
            assert name in after(PROTOCOL.replace(old, new) if old in PROTOCOL else f"my_helpers.{new}")
            assert after(PROTOCOL, "my_helpers.GAIN = 1.0") == "reused"
        manager.restart_kernel(now=True)
        assert after("other = 1", PROTOCOL, outcome) == "reused"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def reach(source):
    exec(source, cell := {"__name__": "__main__"})
    return Reach({"script": cell["f"]})


# Each has a 1 that the script can reach.
REACHABLE = [
    "def make(k):\n    return lambda: k\nf = make(1)",
    "import functools\nf = functools.partial(max, key=1)",
    "import functools\n@functools.cache\ndef g(): return 1\nf = lambda: g()",
    "import contextlib\n@contextlib.contextmanager\ndef g(): yield 1\nf = lambda: g()",
    "from functools import *\n@singledispatch\ndef g(x): pass\n@g.register\ndef _(x: int): return 1\nf = lambda: g(0)",
    "class A:\n    k = 1\nclass B(A): pass\nf = B",
    "class A:\n    @property\n    def k(self): return 1\nf = A()",
    "class A:\n    @staticmethod\n    def k(): return 1\nf = A.k",
    "class A:\n    @classmethod\n    def k(cls): return 1\nf = lambda: A.k()",
    "import functools\nclass A:\n    @functools.cached_property\n    def k(self): return 1\nf = A()",
    "class A:\n    __slots__ = ('k',)\n    def run(self): pass\na = A()\na.k = 1\nf = a.run",
    "import enum\nclass E(enum.Enum):\n    a = 1\nf = lambda: E.a",
    "import typing\nclass N(typing.NamedTuple):\n    a: int = 1\nf = lambda: N()",
    "import types\nC = types.SimpleNamespace(k={'a', 'b', (1,)})\nf = lambda: C.k",
    "import collections\nC = collections.defaultdict(lambda: 1)\nf = lambda: C[0]",
    "import collections\nC = collections.deque([1])\nf = lambda: C[0]",
    "import pandas as pd\nT = pd.DataFrame({'a': [1.0], 'b': ['x']})\nf = lambda: T",
    "import numpy as np\nR = np.random.default_rng(1)\nf = lambda: R.normal()",
    "import numpy as np\nA = np.zeros(5000)\nA[2500] = 1\nf = lambda: [x for x in range(3) if A[x]]",
    "import networkx as nx\nG = nx.Graph()\nG.add_edge('a', 'b', loss=1)\nf = lambda: G",
    "import tickloc\nC = tickloc.Clock(offset=1)\nf = lambda: C",
    "from scipy.interpolate import CubicSpline\nS = CubicSpline([0, 5], [0, 1])\nf = lambda: S(0)",
    "def f(): return g()\ndef g(): return f() + h()\ndef h(): return g() + 1",
    "def f():\n    class Inner:\n        k = K\nK = 1",
    "def f(): return f.k\nf.k = 1",
    "L = [1]\nL.append(L)\nf = lambda: L",
    "import types\nm = types.ModuleType('m')\nm.k = 1\nf = lambda: getattr(m, 'k')",
    "import types\nm, n = map(types.ModuleType, 'mn')\nm.k, n.k = 1, 0\nf = lambda x: (m if x else n).k",
    "import math\nmath.mine = 1\nf = lambda: math.mine",
]


@pytest.mark.parametrize("source", REACHABLE)
def test_whatever_a_script_can_reach_counts(source, monkeypatch):
    monkeypatch.setattr("math.mine", None, raising=False)
    first = reach(source)
    assert first.inputs == reach(source).inputs != reach(source.replace("1", "2")).inputs
    assert first.doubts == []


@pytest.mark.slow
def test_the_digests_are_the_same_in_every_process():
    program = f"from {__name__} import *\nprint([reach(source).inputs for source in [*REACHABLE]])"
    said = {
        subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(said) == 1


def test_a_module_that_is_imported_inside_a_function_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "late_helpers.py").write_text(HELPERS)
    sources = ["def f():\n    import late_helpers", "def f():\n    from late_helpers import scaled"]
    before = [reach(source).inputs["late_helpers.GAIN"] for source in sources]
    monkeypatch.setattr("late_helpers.GAIN", 3)
    assert not {reach(source).inputs["late_helpers.GAIN"] for source in sources} & set(before)


def test_named_files_and_variables_count(tmp_path, monkeypatch):
    source = f"import os\nNAME = {str(tmp_path / 'gain')!r}\nf = lambda: open(NAME).read() + os.environ['MY_GAIN']"
    found = []
    for text, variable in ("aa", "ba", "bb"):
        (tmp_path / "gain").write_text(text)
        monkeypatch.setenv("MY_GAIN", variable)
        found.append(str(reach(source).inputs))
    assert len(set(found)) == 3


@pytest.mark.parametrize(
    ("start", "use", "doubt"),
    [
        ("import threading\nLOCK = threading.Lock()", "LOCK", "LOCK holds a lock, whose state cannot be read"),
        ("import random", "random.random()", "random.random draws from a random generator"),
        ("import numpy as np", "np.random.normal()", "numpy.random.normal draws from a random generator"),
        ("import pandas as pd", "node.name or pd.read_csv(node.name)", r"uses files or other programs \(read_csv"),
        ("", "eval('1')", r"finds code by name \(eval"),
    ],
)
def test_what_cannot_be_compared_is_reused_only_with_a_warning(tmp_path, start, use, doubt):
    exec(f"{start}\ndef script(node):\n    {use}\n    yield node.send('hello')", cell := {"__name__": "__main__"})
    scenario = Scenario(protocol=cell["script"], **KEYS)
    with warnings.catch_warnings(record=True, action="always") as said:
        run_study(scenario, tmp_path, jobs=1)
    assert not any("reused" in str(warning.message) for warning in said)
    with pytest.warns(TicklocWarning, match=f"reused, but may be out of date: .*{doubt}.*--overwrite"):
        run_study(scenario, tmp_path, progress=pytest.fail)


def test_a_script_that_keeps_a_list_of_its_calls_is_still_the_same(tmp_path):
    calls = []

    def script(node):
        calls.append(node.name)
        yield node.send("hello")

    run_study(Scenario(protocol=script, **KEYS), tmp_path, jobs=1)
    assert len(calls) == 4
    run_study(Scenario(protocol=script, **KEYS), tmp_path, progress=pytest.fail)
    calls.clear()
    run_study(Scenario(protocol=script, **KEYS), tmp_path, progress=pytest.fail)
    calls.append("mine")
    with pytest.raises(InputError, match="a different study"):
        run_study(Scenario(protocol=script, **KEYS), tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def ranging(trials):
    energy = {"voltage": 3, "send": 0.1, "listen": 0.1, "sleep": 0}
    keys = {"protocol": "single-sided", "trials": trials, "energy": energy, "channel": {"airtime": 1e-4}}
    return Scenario(**KEYS | keys)


@pytest.mark.parametrize(
    ("scenario", "totals", "kept"),
    [
        (lambda trials: load_scenario("paper", {"trials": trials, "sigma": 1e-4}), (2, 11, 16, 20), [0, 0, 8, 16]),
        (ranging, (1, 17, 21, 23), [0, 1, 16, 20]),
    ],
)
def test_more_trials_extend_a_study_to_the_bytes_of_a_fresh_one(tmp_path, scenario, totals, kept):
    starts = []
    for total in totals:
        done = []
        run_study(scenario(total), tmp_path / "grown", jobs=1, progress=lambda count, _, done=done: done.append(count))
        starts.append(done[0])
    assert starts == kept
    run_study(scenario(totals[-1]), tmp_path / "fresh", jobs=2)
    assert contents(tmp_path / "grown") == contents(tmp_path / "fresh")
    with pytest.raises(InputError, match=rf"this study with more trials \({totals[-1]}\)"):
        run_study(scenario(3), tmp_path / "grown")


def stop_at(trials):
    def progress(done, total):
        if done >= trials:
            raise KeyboardInterrupt

    return progress


def test_an_extension_that_is_stopped_loses_nothing(tmp_path):
    short = run_study(ranging(3), tmp_path / "grown", jobs=1)
    (tmp_path / "grown/report.html").write_text("of three trials")
    with pytest.raises(KeyboardInterrupt):
        run_study(ranging(8), tmp_path / "grown", jobs=1, progress=stop_at(5))
    pd.testing.assert_frame_equal(open_study(tmp_path / "grown").online, short.online)
    run_study(ranging(3), tmp_path / "grown", progress=pytest.fail)
    done = []
    run_study(ranging(7), tmp_path / "grown", jobs=1, progress=lambda count, total: done.append(count))
    assert done == [5, 6, 7]
    run_study(ranging(7), tmp_path / "fresh", jobs=1)
    assert contents(tmp_path / "grown") == contents(tmp_path / "fresh")


def test_an_unfinished_study_can_be_extended(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_study(ranging(3), tmp_path, jobs=1, progress=stop_at(2))
    done = []
    run_study(ranging(4), tmp_path, jobs=1, progress=lambda count, total: done.append(count))
    assert done == [2, 3, 4]
