"""The `paper` study as one would script it: a SimPy process per reception, `lstsq` and `least_squares`.

It is meant to be fair: no pandas, no validation, analytic Jacobians, position fits on the five ranges alone, and
the joint estimator in closed form.
"""

import numpy as np
import simpy
from scipy.optimize import least_squares

from tests.peers.paper import linear_system, range_squared_model

ANCHORS, SPEED, MESSAGES, DURATION = 5, 300.0, 50, 100.0


def exchange(rng, points, skew, offset, protocol, sigma):
    env, links = simpy.Environment(), []
    flight = (np.linalg.norm(points[:, None] - points, axis=2) / SPEED).tolist()

    def reception(sender, receiver, sent):
        yield env.timeout(flight[sender][receiver])
        links.append((sender, receiver, sent, skew[receiver] * env.now + offset[receiver] + rng.normal(0, sigma)))

    def node(me):
        for slot in range(MESSAGES):
            anchor = slot // 2 % ANCHORS
            sender, to = (ANCHORS, anchor) if slot % 2 else (anchor, ANCHORS)
            if sender == me:
                sent = (slot + 0.5) * DURATION / MESSAGES
                yield env.timeout((sent - offset[me]) / skew[me] - env.now)
                for receiver in [to] if protocol == "two-way" else set(range(ANCHORS + 1)) - {me}:
                    env.process(reception(me, receiver, sent))

    for me in range(ANCHORS + 1):
        env.process(node(me))
    env.run()
    return links


def trial(rng, protocol, sigma):
    """The squared errors in position, skew and offset of each method, and their bounds."""
    points = rng.uniform(0, 100, (ANCHORS + 1, 2))
    skew, offset = 1 + rng.uniform(-1e-4, 1e-4, ANCHORS + 1), rng.uniform(-1, 1, ANCHORS + 1)
    skew[ANCHORS - 1], offset[ANCHORS - 1] = 1, 0
    anchors, sensor, split = points[:-1], points[-1], 2 * ANCHORS
    design, target = linear_system(
        exchange(rng, points, skew.tolist(), offset.tolist(), protocol, sigma), anchors, SPEED
    )
    theta, inverse = np.linalg.lstsq(design, target)[0], np.linalg.inv(design.T @ design)
    ranges, own = SPEED * theta[split:], inverse[split:, split:]
    model, norms = range_squared_model(anchors)
    found = {"two-step": (np.linalg.lstsq(model, ranges**2 - norms)[0][:2], theta[:split])}

    weight = np.linalg.inv(own * own)
    p = np.linalg.solve(model.T @ weight @ model, model.T @ weight @ (ranges**2 - norms))
    multipliers = weight @ (model @ p + norms - ranges**2) / SPEED**2
    products = np.outer(theta, theta) + inverse[:, split:] * multipliers @ inverse[split:]
    alpha = np.sqrt(products.diagonal()[:split:2])
    found["joint"] = (p[:2], np.column_stack((alpha, products.diagonal(1)[:split:2] / alpha)).ravel())

    whiten, start = np.linalg.inv(np.linalg.cholesky(own)), found["two-step"][0]
    for method, power, scaled in (("wls", 2, whiten / ranges), ("ml", 1, whiten)):
        start = least_squares(_misses, start, _slopes, method="lm", args=(anchors, ranges, power, scaled)).x
        change = np.linalg.solve(own, np.linalg.norm(start - anchors, axis=1) / SPEED - theta[split:])
        found[method] = (start, theta[:split] + inverse[:split, split:] @ change)

    skew, offset = np.delete(skew, ANCHORS - 1), np.delete(offset, ANCHORS - 1)
    scores = {
        method: (
            ((x - sensor) ** 2).sum(),
            ((1 / c[::2] - skew) ** 2).mean(),
            ((c[1::2] / c[::2] + offset) ** 2).mean(),
        )
        for method, (x, c) in found.items()
    }
    jacobian = np.hstack(
        (design[:, :split], design[:, split:] @ _slopes(sensor, anchors, ranges, 1, np.eye(ANCHORS)) / SPEED)
    )
    bound = sigma**2 * np.linalg.inv(jacobian.T @ jacobian).diagonal()
    return scores | {"bound": (bound[split:].sum(), bound[:split:2].mean(), bound[1:split:2].mean())}


def _misses(x, anchors, ranges, power, whiten):
    return whiten @ (np.linalg.norm(x - anchors, axis=1) ** power - ranges**power)


def _slopes(x, anchors, ranges, power, whiten):
    return whiten @ (power * (x - anchors) * np.linalg.norm(x - anchors, axis=1)[:, None] ** (power - 2))


def study(trials, sigmas, seed=0):
    """For each protocol, sigma and method (or "bound"), the RMSE of position, skew and offset."""
    rng, result = np.random.default_rng(seed), {}
    for protocol in ("two-way", "atpl"):
        for sigma in sigmas:
            scores = [trial(rng, protocol, sigma) for _ in range(trials)]
            for method in scores[0]:
                result[protocol, sigma, method] = np.sqrt(np.mean([score[method] for score in scores], axis=0))
    return result
