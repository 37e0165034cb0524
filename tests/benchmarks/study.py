"""The paper's study and its joint estimator, against the plain ways of computing them."""

from functools import partial

from estimators import estimate
from scenarios import load_scenario, run_study
from sim.log import link_view
from tests.benchmarks.measure import Figure, race
from tests.peers import paper, plain_study

SIGMAS = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]


def figures():
    # At one noise level tickloc cannot share a simulation between variants.
    for what, sigmas, least in (("", SIGMAS, 3), (" at one sigma", [1e-4], None)):
        scenario = load_scenario("paper", {"trials": 400, "sigma": sigmas})
        # Fewer plain trials make the two laps equally long, so that a busy spell is as likely in either.
        count = 400 // (least or 1)
        laps = race(partial(run_study, scenario, jobs=1), partial(plain_study.study, count, sigmas), rounds=6)
        ours, plain = laps[0][0] / 400, laps[1][0] / count
        detail = f"{1000 * ours:.1f} against {1000 * plain:.1f} ms a trial"
        yield Figure(f"paper{what} on one core, over a plain script", plain / ours, least=least, detail=detail)

    (one, _), (two, _) = race(*(partial(run_study, "paper", jobs=jobs) for jobs in (1, 2)))
    yield Figure("paper on two workers, over one", one / two, least=1.6, detail=f"{two:.1f} s against {one:.1f} s")

    run = load_scenario("paper", {"protocol": "atpl", "sigma": 1e-4}).simulate()
    links, anchors, _ = paper.numbered(link_view(run.log), run.site)
    system = paper.linear_system(links, anchors, run.site.speed)
    (ours, _), (plain, _) = race(
        lambda: [estimate(run.log, run.site, "joint") for _ in range(100)],
        lambda: paper.kronecker(*system, anchors, run.site.speed),
    )
    detail = f"{10 * ours:.1f} ms from the DataFrame, against {plain:.2f} s from A"
    yield Figure("joint with ATPL, over the written-out system", 100 * plain / ours, least=500, detail=detail)
