"""The untreated outcome of each treated cell, in the three steps of docs/treatment.md.

Group g has the path μ + Fδ_g. The shift δ_g of its mean loadings is what selection into treatment
leaves behind. It has the prior variance κ, half its own and half shared by all treated groups.
Given κ, generalised least squares gives μ and δ; the result is averaged over κ by its posterior.

F is itself an estimate, and a regression on it would understate δ. So the information that F's
sampling error only seems to give is taken out, as in errors-in-variables regression (Fuller 1987).

If g is curved, an entity's future loadings are a nonlinear function of those that its history
shows. Kernel ridge regression learns that function from the donors' forecast errors, and moves
each treated entity's mean path towards the paths of the donors that were like it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ..linalg.decompositions import thin_root
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, flatten, paired_products
from ..moment.parts import Coordinates
from ..smoothers.matern import ridge_basis
from ..tuning import POLICY, TUNING
from .assignment import Assignment
from .donors import Donors, Fold
from .forecast import Forecast, Information
from .patterns import Patterns
from .time_covariance import TimeCovariance


@dataclass(frozen=True)
class MeanPaths:
    """The paths as a linear function of the groups' scores b_g = Σ wᵢPᵢzᵢ.

    Attributes
    ----------
    information : Information
        Its sum turns the total score into the path without any shift.
    directions : ndarray of shape (groups, T, q)
        How each of q independent components of δ moves the groups' paths.
    gains : ndarray of shape (q,)
        The posterior mean of each component, per unit of its score.
    components : ndarray of shape (q,)
        Those posterior means.
    doubts : ndarray of shape (q, m)
        A root of the posterior covariance of what shrinking the components leaves out.
    from_noise : ndarray
        The `_noise_information`. It hardly depends on Σ, so refits take it over.
    """

    information: Information
    directions: Array
    gains: Array
    components: Array
    doubts: Array
    from_noise: Array

    @classmethod
    def fit(
        cls, information: Information, scores: Array, from_noise: Array | None = None
    ) -> MeanPaths:
        """Estimate μ and the shifts δ by generalised least squares, averaged over κ.

        Each group has its `information` Σ wᵢPᵢ and its score Σ wᵢPᵢzᵢ. Group 0 is the never
        treated.
        """
        covariance = information.forecast.covariance
        count = len(scores) - 1
        factors = covariance.factors
        prior_root = np.linalg.cholesky((np.eye(count) + 1) / 2)
        by_group = np.vstack([np.zeros(count), prior_root])
        shifts, shown = (
            (by_group[:, None, :, None] * part[..., None, :]).reshape(count + 1, len(factors), -1)
            for part in (factors, information.on_factors())
        )
        in_mean = information.solve(shown.sum(axis=0).T).T  # μ makes up for a part
        net = np.tensordot(shifts - in_mean, shown, ((0, 1), (0, 1)))
        precisions, axes = np.linalg.eigh(net)
        directions = (shifts - in_mean) @ axes
        precisions = precisions.clip(0)
        evidence = np.einsum("gt,gtq->q", scores, directions)

        # Take out the information that comes from the sampling error in F.
        if from_noise is None:
            from_noise = _noise_information(information)
        parts = axes.reshape(count, factors.shape[1], len(axes))
        among = prior_root.T @ from_noise @ prior_root
        spurious = np.einsum("afq,ab,bfq,f->q", parts, among, parts, covariance.factor_errors)
        gain, doubts = shrink(
            evidence, precisions, np.minimum(spurious, POLICY.most_spurious * precisions)
        )
        return cls(information, directions, gain, gain * evidence, doubts, from_noise)

    def __call__(self, scores: Array, trust: Array) -> Array:
        """Return each group's path; `trust` is the share of its shift that is applied."""
        components = self.gains * np.einsum("gt,gtq->q", scores, self.directions)
        mean = self.information.solve(scores.sum(axis=0))
        return mean + trust[:, None] * (self.directions @ components)

    def score_weights(self, weights: Array, trust: Array) -> Array:
        """Turn weights on the paths, of shape (J, groups, T), into weights on the scores."""
        shifts = np.tensordot(self.gains * self.exposure(weights, trust), self.directions, (1, 2))
        return self.information.solve(weights.sum(axis=1))[:, None] + shifts

    def exposure(self, weights: Array, trust: Array) -> Array:
        """Return how much each component of δ moves such weighted sums of the paths."""
        return np.tensordot(weights * trust[:, None], self.directions, 2)


def shrink(
    evidence: Array, precisions: Array, spurious: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return each component's posterior mean per unit of its score, and the `MeanPaths.doubts`.

    The components are independent, with the prior variance κ. Each has a score, the `evidence`, and
    an information, of which the part `spurious` does not count for its size.
    """
    posterior = _posterior_of_kappa(evidence, precisions)
    precisions = precisions - spurious
    kappas = np.array(POLICY.selections)[:, None]
    gains = kappas / (1 + kappas * precisions)  # a row for each value of κ
    gain = posterior @ gains
    within = np.diag(np.sqrt((gain - gain**2 * precisions).clip(0)))
    between = ((gains - gain) * evidence * np.sqrt(posterior)[:, None]).T
    return gain, np.hstack([within, between])


def _posterior_of_kappa(evidence: Array, precisions: Array) -> Array:
    """Return the probability of each κ, given the components' scores and their information."""
    kappas = np.array(POLICY.selections)
    signals = kappas[:, None] * precisions
    likelihood = (kappas[:, None] * evidence**2 / (1 + signals) - np.log1p(signals)).sum(axis=1) / 2
    return softmax(likelihood + np.log(np.where(kappas > 0, 1, len(kappas) - 1)))


def _noise_information(information: Information) -> Array:
    """Return the information on the groups' shifts from a factor that is only a draw of the noise.

    With I_g = Σ wᵢPᵢ, its mean is tr(I_g Ω) for each group, less what fitting μ takes up. Two of
    each entity's degrees of freedom are not counted, since a regression on k noisy values is
    attenuated in proportion to k − 2. A very short history therefore gets no correction.
    """
    sizes = information.sizes[1:]
    on_noise, solved = information.products()
    traces = np.einsum("gtt->g", on_noise)
    through_mean = np.einsum("gst,hts->gh", solved, on_noise)
    counted = np.sqrt(1 - 2 * sizes / np.maximum(traces, 2 * sizes + 1e-300))
    return (np.diag(traces) - through_mean) * np.outer(counted, counted)


@dataclass(frozen=True)
class Neighbours:
    """One group's weights on the donors, K = `at_members` `at_donors`′. Each row sums to zero.

    Attributes
    ----------
    members, donors : ndarray of int
        The rows of the group's entities, and of the donors.
    shares : ndarray
        How much of each of the kernel's directions is fitted.
    error_left : float
        The variance of the donors' forecast errors after this step, over that before it.
    factors_left : float
        The same for the part of that variance which the factors make.
    """

    members: Array
    donors: Array
    at_members: Array
    at_donors: Array
    shares: Array
    error_left: float = 1.0
    factors_left: float = 1.0

    def paths(self, residuals: Array, without: Array | None = None) -> Array:
        """Return what the donors' residual paths add to each member's mean path.

        The donors that are flagged in `without` count only with what the others predict for them.
        """
        theirs = residuals[self.donors]
        moments = self.at_donors.T @ theirs
        if without is not None:
            flags = without[self.donors]
            moments -= self.at_donors[flags].T @ self._left_out(theirs, moments, flags)
        return self.at_members @ (self.shares[:, None] * moments)

    def left_out(self, residuals: Array) -> Array:
        """Return each donor's path less what the other donors predict for it."""
        theirs = residuals[self.donors]
        return self._left_out(theirs, self.at_donors.T @ theirs, slice(None))

    def _left_out(self, theirs: Array, moments: Array, rows: Array | slice) -> Array:
        scores = self.at_donors[rows]
        errors = theirs[rows] - theirs.mean(axis=0) - scores @ (self.shares[:, None] * moments)
        return errors / _slack(scores, self.shares, len(theirs))[:, None]

    def donor_weights(self, weights: Array) -> Array:
        """Turn weights on the members' `paths` into weights on the donors' residual paths."""
        return self.at_donors @ (self.shares[:, None] * (self.at_members.T @ weights))


def find_neighbours(
    forecast: Forecast, residuals: Array, treated: Array, groups: Array, weights: Array
) -> dict[int, Neighbours]:
    """Return each group's kernel weights on the donors, if its history tells entities apart.

    `residuals` are the paths less the mean path, with forecasts in their unseen cells. The ridge
    penalties are averaged by how well they predict each donor's error from the other donors.
    The donors' `weights` are one, unless a bootstrap drew some of them several times.
    """
    covariance = forecast.covariance
    seen = forecast.error_covariances.patterns.seen
    donors = np.flatnonzero((groups == 0) & (seen.mean(axis=1) >= POLICY.neighbour_coverage))
    if len(donors) < POLICY.fewest_neighbours or not covariance.factors.size:
        return {}
    weights = weights[donors] / weights[donors].mean()
    error_weights = forecast.error_weights(1.0 * treated)
    trials = {}
    for group in range(1, groups.max() + 1):
        members = np.flatnonzero(groups == group)
        history = ~treated[members].any(axis=0) & (seen[members].mean(axis=0) >= 0.5)
        if history.sum() >= 2 + covariance.contrasts.free.shape[1]:
            loadings = _loadings(covariance, residuals[np.append(donors, members)], history)
            over_time = error_weights[members].sum(axis=0)
            trials[group] = _Trial(members, donors, loadings, residuals[donors], over_time, weights)
    if not trials:
        return {}
    sizes = [treated[trial.members].sum() for trial in trials.values()]
    losses = [np.log(np.mean(trial.left_out**2, axis=1) + 1e-300) for trial in trials.values()]
    scores = -POLICY.neighbour_temper * len(donors) / 2 * np.average(losses, 0, sizes)
    scores[0] += np.log(len(scores) - 1)  # half of the prior weight is on leaving this step out
    odds = softmax(scores)
    return {group: trial.averaged(odds, covariance.factors) for group, trial in trials.items()}


def _loadings(covariance: TimeCovariance, residuals: Array, history: Array) -> Array:
    """Return the posterior mean F′Pr of each row's loadings, given the periods in `history`.

    Each is weighted by the ratio of its signal to its noise, so that the clearest count most.
    """
    patterns = Patterns(np.broadcast_to(history, covariance.factors.T.shape))
    scores = Forecast.of(covariance, patterns).scores(covariance.factors.T)
    shares, axes = np.linalg.eigh(scores @ covariance.factors)
    return residuals @ scores.T @ axes * np.sqrt(shares.clip(0) / np.maximum(1 - shares, 1e-9))


class _Trial:
    """One group's kernel regression at every penalty, with the donors' leave-one-out errors.

    The regression is applied twice, which keeps its shrinkage from biasing a mean over many
    entities.
    """

    def __init__(
        self,
        members: Array,
        donors: Array,
        loadings: Array,
        residuals: Array,
        over_time: Array,
        weights: Array,
    ) -> None:
        self.members = members
        self.donors = donors
        self.over_time = over_time
        count = len(donors)
        df = min(len(loadings) / 2, POLICY.neighbour_df)
        points = Coordinates(loadings, weighted=True)
        basis = ridge_basis(points, df, TUNING.length_scale, per_outlier=POLICY.neighbour_landmarks)
        features = basis.vectors * np.sqrt(basis.weights / np.maximum(1 - basis.weights, 1e-6))
        features -= weights @ features[:count] / count
        squares, axes = np.linalg.eigh(features[:count].T * weights @ features[:count])
        kept = squares > 1e-10 * squares.max(initial=0.0)
        self.scores = features @ (axes[:, kept] / np.sqrt(squares[kept]))

        penalties = np.array(POLICY.penalties)[:, None] * squares.max(initial=1e-300)
        self.shares = 1 - (penalties / (squares[kept] + penalties)) ** 2
        affordable = max(int((self.shares.sum(axis=1) <= count / 2).sum()), 1)
        self.shares[affordable:] = self.shares[affordable - 1]
        errors = (residuals - weights @ residuals / count) @ over_time
        scores = self.scores[:count]
        fitted = self.shares * (weights * errors @ scores) @ scores.T
        slack = _slack(scores * np.sqrt(weights)[:, None], self.shares, count)
        self.left_out = (errors - fitted) / slack
        self.scores[:count] *= weights[:, None]

    def averaged(self, odds: Array, factors: Array) -> Neighbours:
        before = np.mean(self.left_out[0] ** 2)
        after = np.mean((odds @ self.left_out) ** 2)
        from_factors = np.sum((self.over_time @ factors) ** 2)
        at_donors, at_members = np.split(self.scores, [len(self.donors)])
        return Neighbours(
            self.members,
            self.donors,
            at_members,
            at_donors,
            shares=odds @ self.shares,
            error_left=after / (before or 1.0),
            factors_left=np.clip(1 - (before - after) / (from_factors or 1.0), 0, 1),
        )


def _slack(scores: Array, shares: Array, count: int) -> Array:
    """Return one minus each donor's leverage."""
    return np.maximum(1 - shares @ (scores**2).T - 1 / count, 0.02)


@dataclass(frozen=True)
class Imputer:
    """A linear map from a grid to its gaps: each unseen cell less its imputed value.

    Attributes
    ----------
    groups : ndarray of int
        Each entity's group of cohorts; 0 if it is never treated.
    weights : ndarray
        Each entity's weight wᵢ in the mean paths.
    variances : ndarray or 1
        Each entity's variance relative to a donor's, as far as a model says that they differ.
    """

    forecast: Forecast
    groups: Array
    weights: Array
    paths: MeanPaths
    neighbours: dict[int, Neighbours] = field(default_factory=dict)
    variances: Array | float = 1.0

    @classmethod
    def fit(
        cls,
        filled: Array,
        forecast: Forecast,
        groups: Array,
        weights: Array,
        from_noise: Array | None = None,
    ) -> Imputer:
        """Fit the mean paths by generalised least squares, to a grid that the forecast `filled`."""
        information = Information(forecast, weights, groups)
        paths = MeanPaths.fit(information, information.scores(filled), from_noise)
        return cls(forecast, groups, weights, paths)

    def under(self, covariance: TimeCovariance, grid: Array) -> tuple[Imputer, Array]:
        """Fit the mean paths again under another Σ, with the same neighbours; fill the grid too."""
        forecast = Forecast.of(covariance, self.forecast.error_covariances.patterns)
        filled = forecast.filled(grid)
        refit = Imputer.fit(filled, forecast, self.groups, self.weights, self.paths.from_noise)
        return replace(refit, neighbours=self.neighbours), filled

    @cached_property
    def trust(self) -> Array:
        """The share of each group's shift that is applied: what its neighbours do not explain."""
        shares = np.ones(self.groups.max() + 1)
        shares[list(self.neighbours)] = [found.factors_left for found in self.neighbours.values()]
        return shares

    def group_paths(self, filled: Array) -> Array:
        """Return each group's mean path, given a grid that the forecast has `filled`."""
        return self.paths(self.paths.information.scores(filled), self.trust)

    def means(self, filled: Array, without: Array | None = None) -> Array:
        """Return each entity's mean path; `without` is as in `Neighbours.paths`."""
        paths = self.group_paths(filled)
        means = paths[self.groups]
        own = filled - self.forecast.filled_paths(paths, self.groups) if self.neighbours else filled
        for found in self.neighbours.values():
            means[found.members] += found.paths(own, without)
        return means

    def residuals(self, grid: Array) -> Array:
        """Return each entity's path less its mean path."""
        return grid - self.means(self.forecast.filled(grid))

    def gaps(self, grid: Array) -> Array:
        """Return each unseen cell less its imputed value, and zero in the seen cells."""
        return self.forecast.errors(self.residuals(grid))

    def cell_weights(self, weights: Array) -> Array:
        """Return the weight that a weighted sum of the `gaps` puts on each cell of the grid."""
        direct = self.forecast.error_weights(weights)
        borrowed = np.zeros(weights.shape)
        for found in self.neighbours.values():
            borrowed[found.donors] += found.donor_weights(direct[found.members])
        direct = direct - borrowed + self.forecast.error_weights(borrowed)
        on_paths = group_sums(direct, self.groups)
        (on_scores,) = self.paths.score_weights(on_paths[None], self.trust)
        return direct - self.weights[:, None] * self.forecast.scores(on_scores[self.groups])

    def noise(self, grid: Array) -> Array:
        """Return what the mean paths, the levels and the factors leave of the seen cells."""
        covariance = self.forecast.covariance
        seen = self.forecast.error_covariances.patterns.seen
        scores = self.forecast.scores(self.residuals(grid))
        noise = scores @ covariance.noise * seen
        return (noise - noise.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen

    def noise_sizes(self, filled: Array, spread: Array) -> Array:
        """Return the size of each entity's estimated noise ΩPᵢrᵢ, and the usual size beside it.

        The usual size is the mean among donors that are seen in the same periods, and whose Qr has
        the covariance `spread`. It is NaN for an entity that shows nothing beyond its level.
        """
        forecast = self.forecast
        covariance = self.forecast.covariance
        unit = forecast.error_covariances
        factors = covariance.factors.T
        paths = replace(self, neighbours={}).group_paths(filled)
        residuals = filled - forecast.filled_paths(paths, self.groups)
        scores = residuals @ covariance.precision
        own = np.einsum("it,it->i", scores, residuals) - ((scores @ factors.T) ** 2).sum(axis=1)
        # The usual size is tr(Ω (I − QCᵢ) S (I − CᵢQ)), with Ω = Σ − FF′ and CᵢQCᵢ = Cᵢ.
        whole = np.vdot(covariance.matrix, spread) - np.vdot(factors, factors @ spread)
        errors = forecast.missed_factors
        moved = np.tensordot(errors, spread, 1)
        by_factors = 2 * flatten(moved) @ factors.ravel() - paired_products(moved, errors)
        usual = whole - unit.traces(spread) + by_factors[unit.patterns.numbers]
        return np.array([own.clip(0), np.where(usual > 1e-6 * whole, usual, np.nan)])


def fit_imputer(
    grid: Array, cells: Assignment, weights: Array, donors: Donors, variances: Array | None = None
) -> Imputer:
    """Learn from the untreated cells of a grid how to impute the treated ones."""
    relative = 1.0 if variances is None else variances / variances[donors.rows].mean()

    # Step 1: the covariance over time gives each entity's forecast from its own history.
    forecast = Forecast.of(donors.working_covariance(), Patterns(cells.untreated))

    # Step 2: the mean paths. They are fitted twice, since noisier entities must count for less.
    groups = cells.groups()
    filled = forecast.filled(grid)
    imputer = Imputer.fit(filled, forecast, groups, weights)
    if donors.rank is not None:
        return replace(imputer, variances=relative)
    everyone = Fold(donors.rows, thin_root(donors.moments()), forecast.covariance)
    ratios = np.divide(*imputer.noise_sizes(filled, everyone.spread)) / relative
    weights = weights / np.where(groups > 0, typical_ratio(ratios, groups > 0), 1.0)
    imputer = Imputer.fit(filled, forecast, groups, weights)

    # Step 3: the neighbours.
    mean_path = imputer.group_paths(filled)[groups.min()]
    residuals = forecast.filled(grid - mean_path)
    copies = np.ones(len(grid))
    copies[donors.rows] = donors.copies
    neighbours = find_neighbours(forecast, residuals, cells.treated, groups, copies)
    return replace(imputer, neighbours=neighbours, variances=relative)


def typical_ratio(ratios: Array, treated: Array) -> float:
    """Return the mean of the treated entities' ratios of their noise to the usual.

    A quiet past need not last. So a mean below one counts only as far as it exceeds what chance
    would give, going by the spread of the other entities' ratios.
    """
    own, others = (ratios[flags & np.isfinite(ratios)] for flags in (treated, ~treated))
    if not len(own):
        return 1.0
    mean = float(own.mean())
    chance = (others if len(others) > 1 else own).var() / len(own)
    return mean if mean >= 1 else float(np.clip(mean + chance / (1 - mean), 1e-3, 1.0))
