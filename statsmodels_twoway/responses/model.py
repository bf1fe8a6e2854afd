"""How the outcome responds over time to a change in one regressor."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from ..exceptions import TwoWayWarning
from ..factors.rank import generous_rank, onatski
from ..fitting.fitter import Fitter
from ..linalg.projection import demean
from ..linalg.svd import leading_svd
from ..messages import check_count, check_flag, muted
from ..output.results import TwoWayResults
from ..output.saving import saveable
from ..panel.panel import Panel
from ..panel.table import FormulaInput, Selection
from ..regression.fitter import NonparametricFitter
from ..regression.model import TwoWayNonparametricPanel
from ..regression.presets import Settings
from ..tuning import TUNING
from .design import Levels
from .results import ResponseResults

_REFUSED = {"family": "gaussian", "repeated": False, "ordered": True}


@saveable
@dataclass(frozen=True)
class ResponseSettings(Settings):
    """The regression's settings, and the panel of X on its own lags, or why there is none."""

    own_path: Panel | str = ""


class ResponseFitter(NonparametricFitter):
    about_timing = "Try leads=, or a longer horizon."


@saveable
class ImpulseResponse(TwoWayNonparametricPanel):
    """Yₜ = Σₕ βₕ Xₜ₋ₕ + controls + g(α, γ) + ε, with βₕ constant beyond the horizon H.

    This is an extension of the paper, supported by simulation only. Build it with
    ``twf.impulse_response``.

    Parameters
    ----------
    impulse : str
        The term of the formula that is X. The other terms are controls, which act at once.
    horizon : int
        H. The first H + 1 periods of each entity serve only as lags.
    leads : int, default 0
        How many later values of X to add, for `ResponseResults.pretrend_test`.
    settles : bool, default False
        Assume that βₕ is zero beyond the horizon. That is more precise if it is true, and badly
        biased if it is not.
    **options
        Those of `TwoWayNonparametricPanel`. ``trend`` applies to the changes of the outcome.

    Notes
    -----
    In changes the model is ΔYₜ = Σₕ βₕ ΔXₜ₋ₕ + β_{H+1} Xₜ₋H₋₁ + Δg + Δε, summed over h ≤ H.
    Since Δg is just another unknown function, one fit gives every βₕ and their covariance.

    References
    ----------
    Jordà (2005), Estimation and inference of impulse responses by local projections, American
    Economic Review, for the response to a shock.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data  # the effect of 2 is immediate
    >>> twf.impulse_response("y ~ x", data, impulse="x", horizon=2).exog_names
    ['x[0]', 'x[1]', 'x[2]', 'x[3+]']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        impulse: str,
        horizon: int,
        leads: int = 0,
        settles: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(endog, FormulaInput):
            raise TypeError("A response needs a formula. Use twf.impulse_response.")
        check_count("horizon", horizon, 0)
        check_count("leads", leads, 0)
        check_flag("settles", settles)
        for name, usual in _REFUSED.items():
            if options.get(name, usual) != usual:
                raise ValueError(
                    f"impulse_response does not support {name}={options[name]!r}, since it "
                    "regresses each entity's changes on their lags. Leave that out."
                )
        levels = Levels.of(endog, str(impulse), options.pop("missing", "drop"))
        read = ("weights", "subset", "drop_absorbed", "absorb", "trend")
        selection = Selection(**{name: options.pop(name) for name in read if name in options})
        panel = levels.of_response(horizon, leads, settles, selection)
        if options.get("bias_correction") is None and not _has_factors(panel, len(levels.controls)):
            options["bias_correction"] = False
        super().__init__(panel, None, **options)
        own_path: Panel | str
        try:
            with muted(TwoWayWarning):
                own_path = levels.of_own_path(selection)
        except ValueError as error:
            own_path = str(error)
        own = {field.name: getattr(self._settings, field.name) for field in fields(Settings)}
        self._settings = ResponseSettings(**own, own_path=own_path)

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return ResponseFitter, ResponseResults


def _has_factors(panel: Panel, n_controls: int) -> bool:
    """Say whether ΔX or a control has a factor, by Onatski's rule.

    If none has, proxies from X guard against nothing. They would only remove the sums of X's lags,
    which are persistent, and on which the later horizons rest.
    """
    grids, most = panel.problem.net_of_absorbed.x, generous_rank(panel.shape)
    if min(panel.shape) < most + TUNING.edge_points:
        return True
    own = demean(grids[[0, *range(len(grids) - n_controls, len(grids))]])
    return any(onatski(leading_svd(grid, most + TUNING.edge_points), most) for grid in own)
