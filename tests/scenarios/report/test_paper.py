"""A study's answer, and its figures and tables for a paper."""

import io
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import t as student

from scenarios import builtin_scenarios, load_scenario, open_study, run_study, write_paper, write_report
from scenarios.prose.findings import covered, findings
from scenarios.prose.wording import Sheet
from scenarios.report.gallery import Gallery, in_column
from scenarios.report.paper import latex
from sim.log import InputError


def study_of(name, out=None, **keys):
    return run_study(load_scenario(name, keys), out, jobs=1)


def test_the_rmses_interval_is_students_on_the_mean_square():
    study = study_of("paper", trials=200, sigma=1e-4, protocol="atpl", methods=["ml"])
    row, squares = study.summary.iloc[0], study.trials["position_error"] ** 2
    margin = student.ppf(0.975, 199) * squares.sem()
    expected = np.sqrt(squares.mean() + np.array([-margin, margin]))
    assert [row["rmse_low"], row["rmse_high"]] == pytest.approx(expected, rel=0.03)


def test_the_first_finding_names_the_best_and_its_ties():
    orders = ["round-robin", "burst", "one-way-first"]
    first = findings(study_of("ordering", trials=30, protocol="two-way", order=orders, methods=["ml"]))[0]
    best, _, worst = first.partition(". With")
    assert "is least with" in best
    assert all(f"“{order}”" in best for order in orders[:2])
    assert "tied with" in best
    assert "“one-way-first”" in worst


def test_methods_that_give_the_same_are_a_tie():
    study = study_of("paper", trials=5, sigma=1e-4, protocol="atpl", methods=["ml", "wls"])
    study.trials.loc[1::2, "position_error"] = study.trials["position_error"][::2].to_numpy()
    assert "is a tie" in findings(type(study)(study.trials, study._recipe))[0]


def test_a_report_says_what_it_covers_and_links_only_files_that_exist(tmp_path):
    study = study_of("gptp", tmp_path, trials=2, duration=7)
    assert covered(open_study(tmp_path)).startswith(
        "Each figure covers 2 trials. Those of what the nodes reported leave out the first 5 s"
    )
    links = re.findall(r'href="([^"]+)"', write_report(study, tmp_path).read_text())
    assert {"summary.csv", "online.csv", "trials.parquet"} <= set(links)
    assert all((tmp_path / link).is_file() for link in links)


def test_users_text_stays_text_in_latex():
    text = latex(Sheet("a\n\\input{x}", ["key_1", "RMSE"], [["[50%] & \\write18{x} $^~#", "3 µs"]], 1))
    assert text.splitlines() == [
        r"% a \textbackslash{}input\{x\}.",
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"key\_1 & RMSE \\",
        r"\midrule",
        r"{[}50\%{]} \& \textbackslash{}write18\{x\} \$\textasciicircum{}\textasciitilde{}\# & 3 \textmu{}s \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "width"), [("pdf", rb"/MediaBox \[ 0 0 244\.8 "), ("svg", rb'width="244\.8pt"')])
def test_the_command_writes_figures_a_column_wide_and_tables(cli, tmp_path, kind, width):
    cli("run", "paper", "--trials", 3, "--jobs", 1, "--out", "study", "--paper", kind)
    folder = tmp_path / "study/paper"
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert all(
        re.search(width, content) and b"Type3" not in content for name, content in before.items() if name.endswith(kind)
    )
    assert before["accuracy.tex"].count(b"\\\\") == 1 + len(pd.read_csv("study/summary.csv")) // 3
    write_paper(open_study("study"), folder, kind)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    cli("run", "paper", "--trials", 2, "--seed", 1, "--jobs", 1, "--out", "study", "--overwrite")
    assert not list(folder.iterdir())


@pytest.mark.parametrize(("keys", "cause"), [({"kind": "eps"}, "pdf"), ({"width": 85}, "in inches")])
def test_a_wrong_format_or_width_is_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        write_paper(study_of("paper", trials=1), tmp_path, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("name", builtin_scenarios())
def test_nothing_is_cut_off_a_built_in_studys_figures_in_a_column(name):
    gallery = Gallery(study_of(name, trials=2), partial(in_column, kind="png", width=3.4))
    for picture, content in gallery.pictures(1).items():
        pixels = imread(io.BytesIO(content))[..., :3]
        assert pixels.shape[1] == 510
        assert min(edge.min() for edge in (pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1])) == 1, picture
