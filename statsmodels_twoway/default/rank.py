"""R₁, the number of singular vectors from which the proxies are built."""

from __future__ import annotations

from ..estimation.data import Basis, PanelArrays
from ..factors.least_squares import choose_rank
from ..factors.rank import check_room, proxy_rank
from ..linalg.grids import combine
from .first_step import first_step
from .regressors import describe_regressors


def choose_proxy_rank(data: PanelArrays, n_factors: int | str | None, basis: Basis) -> int:
    """Return the user's count, the answer of a rank rule, or by default a generous number."""
    if not isinstance(n_factors, str):
        rank = proxy_rank(data.shape) if n_factors is None else n_factors
    elif data.endogenous:  # the rule's own least squares would not be consistent
        params = first_step(data, describe_regressors(data, proxy_rank(data.shape), basis))
        rank = choose_rank(data.residual(params)[None], data.mask, n_factors)
    else:
        rank = choose_rank(combine(basis.mix, data.stack), data.mask, n_factors)
    check_room(rank, data.shape)
    return rank
