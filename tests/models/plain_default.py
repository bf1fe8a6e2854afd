"""The default estimator on a balanced panel, in plain numpy and with no shortcut.

It is the definition beside docs/default.md, and the tests' oracle. Y is N × T, and X is K × N × T.
"""

from functools import partial

import numpy as np
from scipy.linalg import eigh, inv, null_space
from scipy.optimize import brentq
from scipy.spatial.distance import cdist, pdist


def even(z, r, c):
    """Remove additive effects by generalised least squares, and divide by the scales r and c."""
    z = z - np.average(z, -1, c**-2)[..., None]
    return (z - np.average(z, -2, r**-2)[..., None, :]) / np.outer(r, c)


def demean(z):
    return even(z, np.ones(z.shape[-2]), np.ones(z.shape[-1]))


def svd(z):
    left, values, right = np.linalg.svd(z, full_matrices=False)
    return left, values, right.T


def net(y, x, beta):
    return y - np.tensordot(beta, x, 1)


def noise_floor(z):
    """Return N + T times the share of a regressor's variance that is noise, but at most 1."""
    size, squares, changes = sum(z.shape), svd(demean(z))[1] ** 2, np.diff(demean(z), axis=1)
    middle = changes.clip(*np.sort(changes, axis=0)[[(len(z) - 1) // 2, len(z) // 2]])
    moves = -np.sort(-np.abs(changes - middle), axis=None)
    band = moves[int(0.2 * len(moves)) : int(0.35 * len(moves)) + 1]
    by_movement = np.minimum(size * band**2 / 2 * z.size / squares.sum(), 1).mean()
    by_rank = size * (min(z.shape) - 1) * squares[(min(z.shape) - 1) // 2] / squares.sum()
    return min(by_movement, by_rank) * (min(by_movement, by_rank) > 1e-12)


def gram(*stacks):
    return np.tensordot(stacks[0], stacks[-1], ((1, 2), (1, 2)))


def on_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def unit(scale):
    return scale / np.mean(scale**2) ** 0.5


def noise_share(s, rank):
    return np.minimum((s[rank] ** 2 + 1e-8 * s[0] ** 2) / (s**2 + 1e-8 * s[0] ** 2), 1)


def find_noise(z, rank):
    """Step 1: return the scales of a variable's noise, and the map from it to that noise."""

    def shrunk(variances, df):
        logs = np.log(variances + variances.mean() / df)
        return unit(np.exp(max(1 - 2 / df / logs.var(), 0) * logs / 2))

    r, c = (np.ones(size) for size in z.shape)
    for done in range(1 + (rounds := int(np.ceil(60 / max(min(z.shape), 10))))):
        at, (u, s, v) = (r, c), np.linalg.svd(even(z, r, c), full_matrices=False)
        taken = (1 - noise_share(s, rank)) * (done > 0)
        squares, power = (u * (s * (1 - taken)) @ v) ** 2, 1 + (0 < done <= rounds // 2)
        rows = 1 - r**-2 / np.sum(r**-2) - u**2 @ taken
        columns = 1 - c**-2 / np.sum(c**-2) - taken @ v**2
        c = shrunk(c**2 * squares.sum(axis=0) / columns**power, rows.sum())
        r = shrunk(r**2 * (squares @ (at[1] / c) ** 2) / rows**power, columns.sum())
        spreads = [np.var(2 * np.log(a)) * min(len(a) / (1 + rank), 4) ** 2 for a in (r, c)]
        if done and max(spreads) <= 1:
            break
    r, c = (a ** np.interp(b, [1, 3], [0, 1]) for a, b in zip((r, c), spreads, strict=True))
    return r, c, lambda w: even(w, *at) @ (np.eye(len(c)) - v.T * taken @ v) * np.outer(*at)


def skewness(noise):
    variances = np.mean(noise**2, axis=1)
    noise = noise / np.sqrt(variances.clip(np.sort(variances)[:-1].mean()))[:, None]
    return np.mean(noise**3) / np.mean(noise**2) ** 1.5


def levellers(residual, x, rank, floors):
    """Return the common scales, those of Y − Xβ, and each variable's map to its even grid."""
    found, n = [find_noise(z, rank) for z in (residual, *x)], len(residual)
    powers = [floors.max() / (1 + (2 * skewness(found[0][2](residual))) ** 4), *floors]
    own = np.array([[*unit(r**p), *unit(c**p)] for (r, c, _), p in zip(found, powers, strict=True)])
    r, c = map(unit, np.split(np.sqrt(np.append(1, floors / max(sum(floors), 1)) @ own**2), [n]))
    pairs = zip((c / own[:, n:] - 1) * (np.array(powers)[:, None] > 0), found, strict=True)
    maps = [lambda z, a=a, f=f: even(z + f[2](z) * a, r, c) for a, f in pairs]
    return (r, c), np.outer(*np.split(own[0], [n])), maps


def basis(y, x, rank):
    """Step 0: combine the regressors. One without noise is taken as written, and not sought."""
    x, (n, t) = demean(x), y.shape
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
            found = rows - rows @ metric @ quiet.T @ inv(quiet @ metric @ quiet.T) @ quiet
        return found

    exact = by_noise(np.eye(len(x))[[noise_floor(z) == 0 for z in x]])[0]
    rest = by_noise(null_space(exact @ gram(x)).T if len(exact) else np.eye(len(x)))[0]
    rest, shares = by_noise(net_of(rest, exact))
    is_quiet = shares * (n + t) < 1
    quiet, noisy = np.vstack([exact, rest[is_quiet]]), rest[~is_quiet]
    return np.vstack([quiet, by_noise(net_of(noisy, quiet))[0] if is_quiet.any() else noisy])


def first_step(y, x, seen, rank, floors, rounds=3):
    """Step 2: instrument X by the noise in `seen`, and shrink the leading directions of Y − Xβ."""
    instruments = []
    for (u, s, v), floor in zip(map(svd, seen), floors, strict=True):
        instruments.append(u * (s - floor * (1 - noise_share(s, rank) ** 2) * s) @ v.T)
    beta, shrink = np.zeros(len(x)), [np.eye(size) for size in y.shape]
    for done in range(1 + rounds):
        moments = gram(np.array(instruments), shrink[0] @ np.array([y, *x]) @ shrink[1])
        previous, beta = beta, np.linalg.solve(moments[:, 1:], moments[:, 0])
        if done and min(floors) == 1 and np.linalg.norm(net(0, x, beta - previous)) < s[rank]:
            break
        u, s, v = svd(net(y, x, beta))
        shrink = [np.eye(len(w)) - w * (1 - noise_share(s, rank) ** 0.5) @ w.T for w in (u, v)]
    return beta


def strengths(values, rank):
    return (values[:rank] ** 2 - values[rank] ** 2) / (values[:rank] + 1e-150)


def outcome_factors(z, rank):
    """Return the clarity of each direction of Y − Xβ, its clear part, and the trust in the rest."""
    (u, s, v), clarity = svd(z), np.zeros(min(z.shape))
    for r in range(rank):
        squares = z**2 - u**2 * (clarity * s**2) @ v.T**2
        sides = np.array([u[:, r] ** 2 @ squares.sum(axis=1), v[:, r] ** 2 @ squares.sum(axis=0)])
        own = s[r] ** 2 * np.array([np.sum(u[:, r] ** 4), np.sum(v[:, r] ** 4)])
        edge = sides.sum() + 2 * np.sqrt((sides - own).clip(0).prod())
        clarity[r] = np.clip(2 * (s[r] ** 2 / edge - 1), 0, 1)
    clear = u * (clarity * s) @ v.T
    return clarity[:rank], clear, 1 / (1 + skewness(z - clear) ** 4)


def proxies(raw, seen, scales, rank, floors, clarity, trust):
    """Step 3, for the rows: merge the means and leading directions of Y − Xβ and of X."""
    (r, c), (w, d, _), columns, sizes = scales, svd(seen[0]), [], []
    for z, (u, s, _) in zip(raw, map(svd, seen), strict=True):
        means = np.average(z, 1, c**-2)
        means = (means - np.average(means, weights=r**-2)) / r
        means *= min(s[0] / np.linalg.norm(means), np.linalg.norm(1 / c))
        directions = u[:, :rank] * strengths(s, rank)
        sizes.append(np.sum(directions**2) / (s @ s))
        if columns and len(r) > 2 * len(c):  # on a long side, only the loadings that are new
            shared = w[:, :rank].T @ u[:, :rank] * s[:rank]
            rest = np.diag(s[:rank] ** 2) - shared.T * (1 + (d[rank] / d[:rank]) ** 2) @ shared
            values, mix = np.linalg.eigh(rest / (s[rank] ** 2 + 1e-300))
            directions = directions @ mix * (1 - 1 / values.clip(1))
        columns.append(np.column_stack([means, directions]) / np.linalg.norm(s))
    clarity, sizes = np.append(clarity.max(), clarity), floors**2 * sizes[1:]
    shares = [clarity + (1 - clarity) * trust, *floors * (sizes / (sizes.sum() or 1)) ** 0.5]
    axes, values, _ = svd(np.hstack([a * b for a, b in zip(columns, shares, strict=True)]))
    return r[:, None] * axes[:, :rank] * strengths(values, rank)


def ridge(points, scale, other_side):
    """Step 4: return a, U and w, where aa′ + U diag(w) U′ is ridge regression on the points."""
    df = min(3.6 * len(points) ** 0.5, len(points) / 2, other_side, 100)
    pairs, kept = np.sort(pdist(points)), int(np.ceil(1.6 * df))
    scaled = 3**0.5 * cdist(points, points) / (2 * pairs[len(pairs) // 2])
    values, vectors = np.linalg.eigh(even((1 + scaled) * np.exp(-scaled), scale, scale))
    values = values[-kept:] - values[-kept - 1]
    penalty = np.exp(brentq(lambda at: 1 + np.sum(values / (values + np.exp(at))) - df, -70, 25))
    return 1 / scale / np.linalg.norm(1 / scale), vectors[:, -kept:], values / (values + penalty)


def prune(variables, signals, floors, own, other):
    """Step 5, for the rows: keep the smooth directions in which a variable stands out."""
    (one, u, a), (_, v, b), (n, t), ratio = own, other, variables[0].shape, 0
    rows, columns = (np.eye(len(k)) - np.outer(k, k) - w * s @ w.T for k, w, s in (own, other))
    for z, signal, floor in zip(variables, signals, floors, strict=True):
        variance = np.sum((rows @ z @ columns) ** 2) / np.sum(rows**2) / np.sum(columns**2)
        edge = variance * (a.sum() ** 0.5 + b.sum() ** 0.5) ** 2
        smooth = a[:, None] * (u.T @ signal @ v) * b**0.5
        ratio = ratio + smooth @ smooth.T / (edge + 1e-300) - 0.05 * floor**2 * np.diag(a)
    shares = on_eigenvalues(lambda k: 1 - 1 / (1 + (n / min(n, t)) ** 2 * k.clip(0)), ratio)
    return np.outer(one, one) + u @ shares @ u.T


def one_pass(y, x, beta, rank, floors, scales, maps):
    """Steps 3 to 5, and the paper's moment. Return β̂, the weights, X̌ and the residuals."""
    raw, (n, t), cells = np.array([net(y, x, beta), *x]), y.shape, np.outer(*scales)
    seen = np.array([f(z) for f, z in zip(maps, raw, strict=True)])
    clarity, clear, trust = outcome_factors(seen[0], rank)
    given, turned = (rank, floors, clarity, trust), seen.swapaxes(1, 2)
    entities = ridge(proxies(raw, seen, scales, *given), scales[0], t)
    periods = ridge(proxies(raw.swapaxes(1, 2), turned, scales[::-1], *given), scales[1], n)
    floors = np.array([trust, *floors])
    signals = seen * floors[:, None, None]
    signals[0] += (1 - trust) * clear
    first = prune(seen, signals, floors, entities, periods)
    second = prune(turned, signals.swapaxes(1, 2), floors, periods, entities)
    z = demean(cells * ((np.eye(n) - first) @ (np.array([y, *x]) / cells) @ (np.eye(t) - second)))
    beta = np.linalg.solve(gram(z)[1:, 1:], gram(z)[1:, 0])
    return beta, (first, second), z[1:], net(z[0], z[1:], beta)


def feedback(residual, weights, rank):
    """Return the share of an error in β that weights learnt from Y − Xβ pass back to β̂."""
    (u, s, v), (n, t) = svd(residual), residual.shape
    bulk = s[: min(n, t) - 1][rank : rank + 8] ** 2
    intercept = np.polyfit((rank + 0.75 + np.arange(len(bulk))) ** (2 / 3), bulk, 1)[1]

    white = np.sum(s[rank:] ** 2) / (n - 1 - rank) / (t - 1 - rank) * (n**0.5 + t**0.5) ** 2
    shares = np.minimum(max(intercept, bulk[0]) / s[:rank] ** 2, 1)
    shares *= np.minimum(white / s[:rank] ** 2, 1)
    for w, vectors in zip(weights, (u[:, :rank], v[:, :rank]), strict=True):
        shares *= 1 - np.sum((vectors - w @ vectors) ** 2, axis=0)
    return min(3 * shares.sum() / (n * t) ** 0.5, 0.5)


def clear_excess(clustered, reference, n_clusters):
    """Return the excess of a covariance over another; ratios that noise explains are shrunk."""
    values, vectors = eigh(clustered, reference)
    shrunk = values.copy()
    for k in range(2, len(values) + 1):
        mean = values[:k].mean()
        height = values[k - 1] / mean / (1 + (k / (n_clusters - 1)) ** 0.5) ** 2
        pooled = mean + (values[:k] - mean) * 2 / (k + 2)
        shrunk[:k] += np.interp(height, [0.9, 1.2], [1, 0]) * (pooled - shrunk[:k])
    return reference @ vectors * (shrunk - 1).clip(0) @ vectors.T @ reference


def covariance(x, resid, weights, sizes):
    """Return the two-way clustered covariance of Σ x·ε, for orthonormal regressors x."""
    (count, n, t), traces = x.shape, [np.trace(w) for w in weights]
    per_cell = n * t / ((n - traces[0]) * (t - traces[1]) - count)
    overlap = per_cell * gram(x * resid)

    def by_rows(x, resid, sizes, factor):
        typical, total = (resid / sizes).T @ (resid / sizes) / len(resid), 0
        for block, errors, size in zip(x.swapaxes(0, 1), resid, sizes, strict=True):
            h, axes = np.linalg.eigh(block @ block.T)
            h = np.where(h > 0.02, h.clip(0, 1), 0)
            own = axes * np.sqrt(1 - h) @ axes.T @ block @ errors
            # What fitting β takes from a cluster's residuals is made up from a typical cluster's.
            part = axes * np.sqrt(h) @ axes.T @ block * size
            total = total + factor * (np.outer(own, own) + part @ typical @ part.T)
        return total + (factor - 1) * clear_excess(total, overlap, len(resid))  # shrunk twice

    entities = by_rows(x, resid, sizes, per_cell * (1 - traces[1] / t))
    periods = by_rows(x.swapaxes(1, 2), resid.T, sizes.T, per_cell * (1 - traces[0] / n))
    more, fewer = (entities, periods) if n > t else (periods, entities)
    size = np.trace(np.linalg.solve(overlap, more)) / count
    return more + clear_excess(fewer, min(size, 1) * overlap, min(n, t))


def default(y, x):
    """Return β̂ and its covariance."""
    (n, t), short, most = y.shape, min(y.shape), int(np.ceil(2 * min(y.shape) ** (1 / 3) - 1e-9))
    mix, rank = basis(y, x, min(most, short // 3)), min(most, short // 3 + 1, short - 3)
    x = np.tensordot(mix, x, 1)
    floors, centred = np.array([noise_floor(z) for z in x]), demean(x)
    rough = first_step(demean(y), centred, centred, rank, floors, 0)
    scales, sizes, maps = levellers(net(demean(y), centred, rough), centred, rank, floors)
    seen = [f(z) for f, z in zip(maps[1:], x, strict=True)]
    start = first_step(even(y, *scales), even(x, *scales), seen, rank, floors)
    step = partial(one_pass, y, x, rank=rank, floors=floors, scales=scales, maps=maps)
    if 1 / n + 1 / t > 1 / 150:  # step 6
        start = floors * step(start)[0] + (1 - floors) * start
    beta, weights, regressors, resid = step(start)

    root = on_eigenvalues(lambda values: values**-0.5, gram(regressors))
    cov = root @ covariance(np.tensordot(root, regressors, 1), resid, weights, sizes) @ root
    cov /= (1 - feedback(maps[0](net(y, x, start)), weights, rank)) ** 2
    drift = (step(beta)[0] - beta) * (floors.min() < 1)
    return beta @ mix, mix.T @ (cov + np.outer(drift, drift)) @ mix
