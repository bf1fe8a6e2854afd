"""A draw from a design, as a frame ready to fit."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..linalg.grids import Array
from ..messages import check_choice, check_count, check_keywords
from . import recipes
from .ingredients import Latent

_RECIPES: dict[str, Callable[..., recipes.Parts]] = {
    "main": recipes.main,
    "radial": recipes.radial,
    "simple": recipes.simple,
    "random-effects": recipes.random_effects,
    "additive": recipes.additive,
    "factor": recipes.factor,
    "bump": recipes.bump,
    "heavy-tails": recipes.heavy_tails,
    "heteroskedastic": recipes.heteroskedastic,
    "three-regressors": recipes.three_regressors,
    "own-structure": recipes.own_structure,
    "staggered": recipes.staggered,
    "waves": recipes.waves,
    "groups": recipes.groups,
    "large-effects": recipes.large_effects,
    "step": recipes.step,
}
DESIGNS: dict[str, str] = {name: recipe.__doc__ or "" for name, recipe in _RECIPES.items()}
"""The name of each design, and what it is."""

_PARAMS = (2.0, -1.0, 0.5)


@dataclass(frozen=True)
class Draw:
    """A simulated panel and its truth.

    Attributes
    ----------
    data : DataFrame
        ``y`` and the regressors, indexed by (entity, time).
    formula : str
        The regression to fit.
    params : Series
        The true β.
    heterogeneity : DataFrame
        The true g, with a row per entity and a column per period.
    entity_effects, time_effects : DataFrame
        The true α and γ, for an `ObservedProxy`.
    noise : DataFrame
        `data` with every part due to α and γ removed. Least squares on it is the infeasible
        benchmark.
    """

    data: pd.DataFrame
    formula: str
    params: pd.Series
    heterogeneity: pd.DataFrame | None = None
    entity_effects: pd.DataFrame | None = None
    time_effects: pd.DataFrame | None = None
    noise: pd.DataFrame | None = None


def simulate(
    design: str = "main",
    n_entities: int = 100,
    n_periods: int | None = None,
    *,
    holes: str | None = None,
    random_state: Any = 0,
    **options: Any,
) -> Draw:
    """Draw one panel.

    Parameters
    ----------
    design : str, default "main"
        A key of `DESIGNS`. The paper's are "main", "radial", "simple" and "random-effects".
    n_entities, n_periods : int
        The size of the panel; square if `n_periods` is left out.
    holes : {None, "random", "late-entry", "latent"}
        Leave out about a quarter of the cells: at random, at the start of half of the entities,
        or with a probability that depends on α and γ.
    random_state : int, SeedSequence or Generator, default 0
        Seeds the draw.
    **options
        The design's own, such as ``theta``, ``dimension`` or ``rho``.

    Examples
    --------
    >>> from statsmodels_twoway.simulation import simulate
    >>> draw = simulate("radial", 50, 30, dimension=2)
    >>> draw.formula, draw.data.shape
    ('y ~ x', (1500, 2))
    """
    check_choice("design", design, _RECIPES)
    check_choice("holes", holes, [None, "random", "late-entry", "latent"])
    shape: tuple[int, int] = n_entities, n_entities if n_periods is None else n_periods
    for name, size in zip(("n_entities", "n_periods"), shape, strict=True):
        check_count(name, size, 2)
    check_keywords(options, list(inspect.signature(_RECIPES[design]).parameters)[2:])
    rng = np.random.default_rng(random_state)
    parts = _RECIPES[design](rng, shape, **options)

    count = len(parts.regressors)
    latent = parts.latent
    names = ["x"] if count == 1 else [f"x{number}" for number in range(1, count + 1)]
    params = pd.Series(_PARAMS[:count], names)
    entities = pd.RangeIndex(shape[0], name="entity")
    periods = pd.RangeIndex(shape[1], name="time")
    index = pd.MultiIndex.from_product([entities, periods])
    keep = slice(None) if holes is None else _observed(rng, latent, holes).ravel()

    def frame(regressors: list[Array], rest: Array) -> pd.DataFrame:
        outcome = np.tensordot(params.to_numpy(), regressors, 1) + rest
        grids = zip(["y", *names], [outcome, *regressors], strict=True)
        return pd.DataFrame({name: grid.ravel() for name, grid in grids}, index).iloc[keep]

    return Draw(
        frame(parts.regressors, latent.g + parts.errors),
        f"y ~ {' + '.join(names)}",
        params,
        heterogeneity=pd.DataFrame(latent.g, entities, periods),
        entity_effects=pd.DataFrame(latent.entity, entities),
        time_effects=pd.DataFrame(latent.time, periods),
        noise=frame(parts.innovations, parts.errors),
    )


def _observed(rng: np.random.Generator, latent: Latent, holes: str) -> Array:
    shape = n_entities, n_periods = len(latent.entity), len(latent.time)
    if holes == "random":
        return rng.uniform(size=shape) > 0.25
    if holes == "late-entry":
        entry: Array = rng.uniform(0.25, 0.75, n_entities) * (rng.random(n_entities) < 0.5)
        return np.arange(n_periods) >= entry[:, None] * n_periods
    alpha, gamma = (
        (side[:, 0] - side.mean()) / side.std() for side in (latent.entity, latent.time)
    )
    return rng.uniform(size=shape) > 0.5 * expit(alpha[:, None] + gamma + alpha[:, None] * gamma)
