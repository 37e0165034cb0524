"""`import tickloc`, also where a user's own file is called `sim.py`, `estimators.py` or `scenarios.py`."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tickloc

ROOT = Path(__file__).parents[2]
STUDY = """
scenario = tickloc.load_scenario("paper", {"trials": 2, "sigma": 1e-4, "protocol": "atpl"})
print(len(tickloc.run_study(scenario, jobs=2).trials))
"""


@pytest.fixture
def python(tmp_path):
    """Write some files, run Python beside them, and give what it prints."""

    def run(files, *arguments, status=0):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stderr
        return (done.stderr if status else done.stdout).strip()

    return run


@pytest.mark.parametrize("source", ["sim", "sim.log", "estimators", "scenarios"])
def test_it_has_each_packages_public_names(source):
    package = importlib.import_module(source)
    for name in package.__all__:
        assert getattr(tickloc, name) is getattr(package, name)
        assert name in dir(tickloc)
        assert name in tickloc.__all__


def test_its_submodules_are_those_of_the_packages():
    from sim.protocols import two_way as own
    from tickloc.protocols import two_way

    assert two_way is own
    with pytest.raises(AttributeError, match="no attribute 'simulated'"):
        _ = tickloc.simulated


def test_importing_it_or_asking_for_help_loads_no_numerical_library(python):
    script = (
        "import sys, tickloc.__main__\n"
        "sys.argv[1:] = ['--help']\n"
        "try: tickloc.__main__.main()\n"
        "finally: print({'numpy', 'pandas', 'typer'} & set(sys.modules))\n"
    )
    assert python({}, "-c", script).endswith("{'typer'}")


@pytest.mark.parametrize(
    "name", ["sim", *(pytest.param(name, marks=pytest.mark.slow) for name in ("estimators", "scenarios"))]
)
@pytest.mark.slow
def test_a_script_may_have_the_name_of_a_package(python, name):
    script = "import tickloc\nfrom sim.log import Site\nassert Site is tickloc.Site\n" + STUDY
    assert python({f"{name}.py": script}, f"{name}.py") == "8"


@pytest.mark.slow
def test_scripts_of_those_names_beside_the_running_one_are_never_run(python):
    others = {f"{name}.py": "raise SystemExit('run by mistake')" for name in ("sim", "estimators", "scenarios")}
    assert python(others | {"main.py": "import tickloc" + STUDY}, "main.py") == "8"
    assert "paper" in python(others, "-m", "tickloc", "list")


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["import sim, tickloc", "import tickloc, sim"])
def test_a_users_own_module_keeps_its_name(python, imports):
    script = imports + STUDY + "import sim\nfrom tickloc.protocols import atpl\nprint(sim.MINE, tickloc.Clock.__name__)"
    assert python({"sim.py": "MINE = 'mine'", "main.py": script}, "main.py").split() == ["8", "mine", "Clock"]


@pytest.mark.slow
@pytest.mark.parametrize("script", ["sim.py", "main.py"])
def test_spawned_workers_find_the_packages_too(python, script):
    spawning = "tickloc.Study\nimport scenarios.study.processes as processes\nprocesses._FORKS = False" + STUDY
    guarded = "import tickloc\nif __name__ == '__main__':\n" + "".join(f"    {x}\n" for x in spawning.splitlines())
    assert python({"sim.py": "raise SystemExit('run by mistake')", script: guarded}, script) == "8"


def test_a_package_that_cannot_stand_beside_ours_is_named(python):
    files = {"sim/__init__.py": "", "sim/run.py": "", "main.py": "import sim, tickloc\ntickloc.simulate"}
    assert "both have a module sim.run; rename yours" in python(files, "main.py", status=1)


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("estimate run/log.csv --site run/site.toml", "networkx simpy scipy.optimize scipy.ndimage pyarrow.parquet"),
        ("simulate paper --out other", "scipy.optimize"),
    ],
)
@pytest.mark.slow
def test_a_command_loads_only_what_it_uses(tmp_path, command, unused):
    tickloc.load_scenario("paper").simulate().save(tmp_path / "run")
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from tickloc.__main__ import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *command.split()], cwd=tmp_path, capture_output=True, check=True)
    loaded = done.stdout.decode().splitlines()[-1].split()
    assert "pandas" in loaded
    assert not {"numba", "matplotlib", *unused.split()}.intersection(loaded)
