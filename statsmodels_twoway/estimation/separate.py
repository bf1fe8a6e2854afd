"""The orthogonal moment with a first step of its own for each variable (the paper's Theorem 1)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

from ..linalg.grids import Array
from .estimate import EffectiveDF
from .geometry import Proxies
from .orthogonal import Method, OrthogonalFit, solve_moment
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
    proxies: list[Proxies]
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
    smoother: Any = method.smoother
    steps: FirstSteps = smoother.first_steps(problem, method.proxy)
    fit = solve_moment(problem, steps.proxies, steps, steps.filled, steps.residuals)
    return replace(fit, converged=steps.converged)
