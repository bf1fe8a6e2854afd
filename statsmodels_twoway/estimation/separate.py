"""The orthogonal moment with a first step of its own for each variable (the paper's Theorem 1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..linalg.grids import Array
from .estimate import EffectiveDF
from .geometry import Coordinates, Proxies
from .orthogonal import Method, OrthogonalFit, find_proxies, solve_moment
from .passes import Pass
from .problem import Problem
from .weights import Weights


@dataclass(frozen=True)
class FirstSteps:
    """Each variable less its estimated conditional mean. No one linear map does that.

    Attributes
    ----------
    filled, residuals : ndarray
        The variables with those means in their holes, and the differences, which are zero there.
    df : EffectiveDF
        That of the outcome's first step.
    """

    filled: Array
    residuals: Array
    df: EffectiveDF
    sides: list[Weights]
    converged: bool = True

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        return self.df

    def on(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This needs weights that all variables share, and here each has a first step of its "
            "own. Set the estimates side by side with compare()."
        )

    of_product = on


def fit_separately(problem: Problem, method: Method) -> OrthogonalFit:
    """Solve the moment with a smoother that has a method ``first_steps``.

    With Ž = Z − Ê[Z | α, γ] for each variable Z, β̂ solves Σ X̌ (Y̌ − X̌′β) = 0.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    Theorem 1.
    """
    found: list[Proxies] = []

    def proxies() -> Proxies:
        found.append(find_proxies(method.proxy, Pass.before_any(problem).data, None))
        return found[0]

    first_steps: Callable[..., FirstSteps] = method.smoother.first_steps  # type: ignore[attr-defined]
    steps, data = first_steps(problem, proxies), problem.net_of_absorbed
    done = Pass(data, np.eye(len(data.stack)), steps.filled, steps.residuals, steps)
    found = found or [
        Proxies(
            Coordinates(np.zeros((data.shape[0], 1))), Coordinates(np.zeros((data.shape[1], 1)))
        )
    ]
    return solve_moment(problem, replace(done, converged=steps.converged), found, False)
