"""The default estimator on a balanced panel, in plain numpy and with no shortcut.

This file is the definition to read beside docs/default.md, and the oracle against which the
library is tested. Y has shape (N, T), and X has shape (K, N, T).
"""

import numpy as np
from scipy.linalg import eigh, null_space


def demean(z):
    return z - z.mean(axis=0) - z.mean(axis=1, keepdims=True) + z.mean()


def svd(z):
    """Return the singular vectors, in columns, and values of a grid net of additive effects."""
    left, values, right = np.linalg.svd(demean(z), full_matrices=False)
    return left, values, right.T


def net(y, x, beta):
    return y - np.tensordot(beta, x, 1)


def noise_floor(z):
    """Return N + T times the share of a regressor's variance that is noise, but at most 1."""
    size, squares = sum(z.shape), svd(z)[1] ** 2
    changes = np.diff(demean(z), axis=1)
    moves = np.sort(np.abs(changes - np.sort(changes, axis=0)[len(z) // 2]), axis=None)
    by_movement = moves[3 * len(moves) // 4] ** 2 / 2 * z.size / squares.sum()
    by_rank = (min(z.shape) - 1) * squares[(min(z.shape) - 1) // 2] / squares.sum()
    floor = min(size * by_movement, size * by_rank, 1)
    return floor if floor > 1e-12 else 0.0


def gram(first, second=None):
    return np.tensordot(first, first if second is None else second, ((1, 2), (1, 2)))


def on_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def basis(y, x):
    """Step 0: return the combinations of the regressors, a row each, that the fit works with.

    A regressor without noise is taken as written here. The library finds it however it was mixed.
    """
    x, (n, t) = np.array([demean(z) for z in x]), y.shape
    rank = min(int(np.ceil(2 * min(n, t) ** (1 / 3) - 1e-9)), min(n, t) // 3)
    resid = demean(net(y, x, np.linalg.solve(gram(x), gram(x, y[None]))[:, 0]))
    tilt = np.linspace(0.99, 1.01, n)[np.argsort(np.argsort((resid**2).sum(axis=1))), None]

    def shrunken(stack, source):
        """Return cross products, once the leading factors of `source` are as weak as its noise."""
        over_time = np.einsum("kis,kit->st", source, source)
        values = np.linalg.eigvalsh(over_time)
        noise = values[-1 - rank] + 1e-8 * values[-1] + 1e-300
        return gram(stack @ on_eigenvalues(lambda v: np.sqrt(noise / v.clip(noise)), over_time))

    def by_noise(rows):
        rows = on_eigenvalues(lambda v: v**-0.5, rows @ gram(x) @ rows.T) @ rows
        changes = np.diff(np.tensordot(rows, x, 1), axis=2) * tilt
        shares, axes = np.linalg.eigh(shrunken(changes, changes))
        return axes.T @ rows, shares * t / (2 * (t - 1))

    def net_of(rows, quiet):
        found = rows
        for _ in range(3 if len(quiet) and len(rows) else 0):
            metric = shrunken(x, np.tensordot(found, x, 1))
            found = rows - rows @ metric @ quiet.T @ np.linalg.solve(
                quiet @ metric @ quiet.T, quiet
            )
        return found

    exact = by_noise(np.eye(len(x))[[noise_floor(z) == 0 for z in x]])[0]
    rest = by_noise(null_space(exact @ gram(x)).T if len(exact) else np.eye(len(x)))[0]
    rest, shares = by_noise(net_of(rest, exact))
    is_quiet = shares * (n + t) < 1
    quiet, noisy = np.vstack([exact, rest[is_quiet]]), rest[~is_quiet]
    return np.vstack([quiet, by_noise(net_of(noisy, quiet))[0] if is_quiet.any() else noisy])


def first_step(y, x, rank, floors):
    """Step 1: instrument X by its own noise, and shrink the leading directions of Y − Xβ."""

    def noise_over_signal(s):
        squares = s**2 + 1e-8 * s[0] ** 2
        return np.sqrt(np.minimum(squares[rank] / squares, 1))

    y, x, instruments = demean(y), np.array([demean(z) for z in x]), []
    for z, floor in zip(x, floors, strict=True):
        u, s, v = svd(z)
        instruments.append(z - u * (floor * (1 - noise_over_signal(s) ** 4) * s) @ v.T)

    def solve(rows, columns):
        moments = np.array([[np.vdot(z, rows @ w @ columns) for w in (y, *x)] for z in instruments])
        return np.linalg.solve(moments[:, 1:], moments[:, 0])

    beta = solve(np.eye(len(y)), np.eye(y.shape[1]))
    for _ in range(3):
        u, s, v = svd(net(y, x, beta))
        shrink = [np.eye(len(w)) - w * (1 - noise_over_signal(s)) @ w.T for w in (u, v)]
        previous, beta = beta, solve(*shrink)
        if min(floors) == 1 and np.linalg.norm(np.tensordot(beta - previous, x, 1)) < s[rank]:
            break
    return beta


def strengths(values, rank):
    """Count each singular value by how far it stands above the first one that is left out."""
    return (values[:rank] ** 2 - values[rank] ** 2) / (values[:rank] + 1e-150)


def outcome_factors(residual, rank):
    """Return the clarity of each direction of Y − Xβ, its clear part, and the trust in the rest."""
    (u, s, v), noise, clarity = svd(residual), demean(residual), np.zeros(rank)
    for r in range(rank):
        squares = (
            demean(residual) ** 2 - u[:, :rank] ** 2 * (clarity * s[:rank] ** 2) @ v.T[:rank] ** 2
        )
        sides = np.array([u[:, r] ** 2 @ squares.sum(axis=1), v[:, r] ** 2 @ squares.sum(axis=0)])
        others = (sides - s[r] ** 2 * np.array([np.sum(u[:, r] ** 4), np.sum(v[:, r] ** 4)])).clip(
            0
        )
        edge = sides.sum() + 2 * np.sqrt(others.prod())
        clarity[r] = np.clip(2 * (s[r] ** 2 / edge - 1), 0, 1)
    clear = u[:, :rank] * (clarity * s[:rank]) @ v[:, :rank].T
    variances = np.mean((noise - clear) ** 2, axis=1)
    noise = (noise - clear) / np.sqrt(variances.clip(np.sort(variances)[:-1].mean()))[:, None]
    return clarity, clear, 1 / (1 + (np.mean(noise**3) / np.mean(noise**2) ** 1.5) ** 4)


def proxies(residual, x, rank, floors, clarity, trust):
    """Step 2, for the rows: merge the means and leading directions of Y − Xβ and of X."""

    def directions(z):
        u, s, _ = svd(z)
        means = z.mean(axis=1) - z.mean()
        means *= min(s[0] / np.linalg.norm(means), z.shape[1] ** 0.5)
        return np.column_stack([means, u[:, :rank] * strengths(s, rank)]) / np.linalg.norm(s)

    def only_new(z, columns):
        """On a long side, keep the loadings that differ from the residual's by more than noise."""
        (u, s, _), (w, d, _) = svd(z), svd(residual)
        shared = w[:, :rank].T @ u[:, :rank] * s[:rank]
        rest = np.diag(s[:rank] ** 2) - shared.T * (1 + (d[rank] / d[:rank]) ** 2) @ shared
        sizes, mix = np.linalg.eigh(rest / s[rank] ** 2)
        return np.column_stack([columns[:, 0], columns[:, 1:] @ mix * (1 - 1 / sizes.clip(1))])

    clarity = np.append(clarity.max(), clarity)
    columns = [directions(residual) * (clarity + (1 - clarity) * trust)]
    sizes = floors**2 * np.array([np.sum(directions(z)[:, 1:] ** 2) for z in x])
    for z, floor, size in zip(x, floors, sizes, strict=True):
        if floor:
            own = only_new(z, directions(z)) if len(z) > 2 * z.shape[1] else directions(z)
            columns.append(floor * own * (size / sizes.sum()) ** 0.5)
    axes, values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    return axes[:, :rank] * strengths(values, rank)


def ridge(points, other_side):
    """Step 3: return U and w, where 11′/n + U diag(w) U′ is ridge regression on the points."""
    n = len(points)
    df = min(3.6 * n**0.5, n / 2, other_side, 100)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    pairs = np.sort(distances[np.triu_indices(n, 1)])
    scaled = 3**0.5 * distances / (2 * pairs[len(pairs) // 2])
    values, vectors = np.linalg.eigh(demean((1 + scaled) * np.exp(-scaled)))
    kept = int(np.ceil(1.6 * df))
    values, vectors = values[-kept:] - values[-kept - 1], vectors[:, -kept:]
    low, high = 1e-30, 1e10
    for _ in range(100):  # bisect for the penalty at which the trace is df
        penalty = (low * high) ** 0.5
        too_flexible = 1 + np.sum(values / (values + penalty)) > df
        low, high = (penalty, high) if too_flexible else (low, penalty)
    return vectors, values / (values + penalty)


def prune(variables, signals, floors, own, other):
    """Step 4, for the rows: keep the smooth directions in which a variable stands out."""
    (u, a), (v, b), (n, t) = own, other, variables[0].shape
    rows, columns = demean(np.eye(n)) - u * a @ u.T, demean(np.eye(t)) - v * b @ v.T
    ratio = 0
    for z, signal, floor in zip(variables, signals, floors, strict=True):
        variance = np.sum((rows @ z @ columns) ** 2) / np.sum(rows**2) / np.sum(columns**2)
        edge = variance * (a.sum() ** 0.5 + b.sum() ** 0.5) ** 2
        smooth = a[:, None] * (u.T @ signal @ v) * b**0.5
        ratio = ratio + smooth @ smooth.T / edge - 0.05 * floor**2 * np.diag(a)
    values, vectors = np.linalg.eigh(ratio)
    values = values.clip(0) * (n / min(n, t)) ** 2
    return 1 / n + u @ vectors * (values / (1 + values)) @ vectors.T @ u.T


def one_pass(y, x, beta, rank, floors):
    """Steps 2 to 4, and the paper's moment. Return β̂, the weights, X̌ and the residuals."""
    residual, flipped, (n, t) = net(y, x, beta), x.swapaxes(1, 2), y.shape
    clarity, clear, trust = outcome_factors(residual, rank)
    entities = ridge(proxies(residual, x, rank, floors, clarity, trust), t)
    periods = ridge(proxies(residual.T, flipped, rank, floors, clarity, trust), n)
    variables, floors = np.array([residual, *x]), np.array([trust, *floors])
    signals = variables * floors[:, None, None]
    signals[0] += (1 - trust) * clear
    first = prune(variables, signals, floors, entities, periods)
    second = prune(variables.swapaxes(1, 2), signals.swapaxes(1, 2), floors, periods, entities)
    y, *x = ((np.eye(n) - first) @ z @ (np.eye(t) - second) for z in (y, *x))
    beta = np.linalg.lstsq(np.reshape(x, (len(x), -1)).T, y.ravel(), rcond=None)[0]
    return beta, (first, second), np.array(x), net(y, x, beta)


def feedback(residual, weights, rank):
    """Return the share of an error in β that weights learnt from Y − Xβ pass back to β̂."""
    (u, s, v), (n, t) = svd(residual), residual.shape
    bulk = s[: min(n, t) - 1][rank : rank + 8] ** 2
    slope, intercept = np.polyfit((rank + 0.75 + np.arange(len(bulk))) ** (2 / 3), bulk, 1)
    assert slope < 0
    white = np.sum(s[rank:] ** 2) / (n - 1 - rank) / (t - 1 - rank) * (n**0.5 + t**0.5) ** 2
    shares = np.minimum(max(intercept, bulk[0]) / s[:rank] ** 2, 1)
    shares *= np.minimum(white / s[:rank] ** 2, 1)
    for w, vectors in zip(weights, (u[:, :rank], v[:, :rank]), strict=True):
        shares *= 1 - np.sum((vectors - w @ vectors) ** 2, axis=0)
    return min(3 * shares.sum() / (n * t) ** 0.5, 0.5)


def clear_excess(clustered, reference, n_clusters):
    """Return the excess of a covariance over another; ratios that noise explains are shrunk."""
    values, vectors = eigh(clustered, reference)
    for count in range(len(values), 1, -1):
        if (
            values[count - 1]
            <= values[:count].mean() * (1 + (count / (n_clusters - 1)) ** 0.5) ** 2
        ):
            values[:count] += (values[:count].mean() - values[:count]) * count / (count + 2)
            break
    return reference @ vectors * (values - 1).clip(0) @ vectors.T @ reference


def covariance(x, resid, weights):
    """Return the two-way clustered covariance of Σ x·ε, for orthonormal regressors x."""
    (count, n, t), traces = x.shape, [np.trace(w) for w in weights]
    kept = [(1 - np.diag(w)) / (1 - np.diag(w).mean()) for w in weights]
    per_cell = n * t / ((n - traces[0]) * (t - traces[1]) - count)
    overlap = per_cell * gram(x * resid / np.sqrt(np.outer(*kept)))

    def by_rows(x, resid, kept, factor):
        typical = (resid / kept[:, None]).T @ resid / len(resid)
        own, borrowed = [], 0
        for block, errors, share in zip(x.swapaxes(0, 1), resid, kept, strict=True):
            score = block @ errors / share**0.5
            h, axes = np.linalg.eigh(block @ block.T)
            h = np.where(h > 0.02, h.clip(0, 1), 0)
            own.append(axes * np.sqrt(1 - h) @ axes.T @ score)
            # What fitting β takes from a cluster's residuals is made up from a typical cluster's.
            part = axes * np.sqrt(h) @ axes.T @ block
            borrowed = borrowed + part @ typical @ part.T
        own = np.array(own)
        total = factor * (own.T @ own + borrowed)
        # Smoothing shrinks the excess over the unclustered covariance twice.
        twice = factor * np.sum(own**2 / kept[:, None]) / np.sum(own**2)
        return total + (twice - 1) * clear_excess(total, overlap, len(own))

    entities = by_rows(x, resid, kept[0], per_cell * (1 - traces[1] / t))
    periods = by_rows(x.swapaxes(1, 2), resid.T, kept[1], per_cell * (1 - traces[0] / n))
    more, fewer = (entities, periods) if n > t else (periods, entities)
    size = np.trace(np.linalg.solve(overlap, more)) / count
    return more + clear_excess(fewer, min(size, 1) * overlap, min(n, t))


def default(y, x):
    """Return β̂ and its covariance."""
    (n, t), mix = y.shape, basis(y, x)
    x, short = np.tensordot(mix, x, 1), min(n, t)
    rank = min(int(np.ceil(2 * short ** (1 / 3) - 1e-9)), short // 3 + 1, short - 3)
    floors = np.array([noise_floor(z) for z in x])
    start = first_step(y, x, rank, floors)
    beta, weights, regressors, resid = one_pass(y, x, start, rank, floors)
    if 1 / n + 1 / t > 1 / 150:  # step 5
        start = floors * beta + (1 - floors) * start
        beta, weights, regressors, resid = one_pass(y, x, start, rank, floors)

    root = on_eigenvalues(lambda values: values**-0.5, gram(regressors))
    cov = root @ covariance(np.tensordot(root, regressors, 1), resid, weights) @ root
    cov /= (1 - feedback(net(y, x, start), weights, rank)) ** 2
    if floors.min() < 1:
        drift = one_pass(y, x, beta, rank, floors)[0] - beta
        cov += np.outer(drift, drift)
    return beta @ mix, mix.T @ cov @ mix
