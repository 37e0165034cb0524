"""The paper's equations written out with dense matrices, sharing no code with the estimators.

`links` is a list of (sender, receiver, sent, heard). Anchors are numbered from 0, the last is the reference, and
the sensor comes after it.
"""

import numpy as np


def numbered(view, site):
    """A link view and its site in that form, with the names in their order."""
    anchors = [name for name in site.anchors if name != site.reference] + [site.reference]
    names = anchors + sorted({*view["sender"], *view["receiver"]} - set(anchors))
    links = [
        (names.index(row.sender), names.index(row.receiver), float(row.sent), float(row.heard))
        for row in view.itertuples()
    ]
    return links, np.array([site.anchors[name] for name in anchors]), names


def linear_system(links, anchors, speed):
    """A and t, for θ = [α and β of each node but the reference, then τ to each anchor]."""
    count = len(anchors)
    known = np.linalg.norm(anchors[:, None] - anchors, axis=2) / speed
    design, target = np.zeros((len(links), 3 * count)), np.zeros(len(links))
    for row, (sender, receiver, sent, heard) in enumerate(links):
        for node, stamp, sign in ((receiver, heard, 1), (sender, sent, -1)):
            if node == count - 1:
                target[row] -= sign * stamp
            else:
                column = 2 * min(node, count - 1)
                design[row, column], design[row, column + 1] = sign * stamp, sign
        if count in (sender, receiver):
            design[row, 2 * count + min(sender, receiver)] = -1
        else:
            target[row] += known[sender, receiver]
    return design, target


def range_squared_model(anchors):
    """X̄ and q."""
    return np.column_stack((-2 * anchors, np.ones(len(anchors)))), (anchors**2).sum(axis=1)


def two_step(design, target, anchors, speed):
    """The position, and the skews and offsets of all nodes but the reference."""
    theta, count = np.linalg.lstsq(design, target)[0], len(anchors)
    model, norms = range_squared_model(anchors)
    alpha, beta = theta[: 2 * count].reshape(-1, 2).T
    return np.linalg.lstsq(model, (speed * theta[2 * count :]) ** 2 - norms)[0][:-1], 1 / alpha, -beta / alpha


def kronecker(design, target, anchors, speed):
    """The same from (A ⊗ A)(θ ⊗ θ) = t ⊗ t, with each τ² replaced by (X̄p + q)/ν²."""
    count, size = len(anchors), design.shape[1]
    big, (model, norms) = np.kron(design, design), range_squared_model(anchors)
    squares = np.arange(2 * count, size) * (size + 1)
    free = np.setdiff1d(np.arange(size * size), squares)
    system = np.hstack((big[:, squares] @ model / speed**2, big[:, free]))
    known = np.kron(target, target) - big[:, squares] @ norms / speed**2
    scale = np.linalg.norm(system, axis=0)
    solution = np.linalg.lstsq(system / scale, known)[0] / scale
    products = np.zeros(size * size)
    products[free] = solution[model.shape[1] :]
    products, clocks = products.reshape(size, size), np.arange(0, 2 * count, 2)
    gamma, delta = products[clocks, clocks], products[clocks, clocks + 1]
    return solution[: model.shape[1] - 1], gamma**-0.5, -delta / gamma


def numerical_bound(links, messages, anchors, speed, truth, rx_sigma, tx_sigma):
    """The CRLB of `truth` = [position, skews, offsets], from central differences of the measurement equation."""
    count, space = anchors.shape
    sender, receiver, sent, heard = (np.array(column) for column in zip(*links, strict=True))

    def residual(values):
        points = np.vstack((anchors, values[:space]))
        skew = np.insert(values[space : space + count], count - 1, 1.0)
        offset = np.insert(values[space + count :], count - 1, 0.0)
        flight = np.linalg.norm(points[sender] - points[receiver], axis=1) / speed
        return (heard - offset[receiver]) / skew[receiver] - (sent - offset[sender]) / skew[sender] - flight

    steps = np.diag(np.r_[np.full(space, 1e-3), np.full(2 * count, 1e-6)])
    jacobian = np.array([(residual(truth + step) - residual(truth - step)) / (2 * step.sum()) for step in steps]).T
    covariance = rx_sigma**2 * np.eye(len(links)) + tx_sigma**2 * np.equal.outer(messages, messages)
    return np.linalg.inv(jacobian.T @ np.linalg.solve(covariance, jacobian))
