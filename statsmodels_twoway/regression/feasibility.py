"""Whether a panel is large and complete enough for a nonparametric method."""

from __future__ import annotations

from ..estimation.orthogonal import Method
from ..estimation.splitting import STANDARD_LIMIT
from ..exceptions import PanelStructureWarning, ShortPanelWarning
from ..messages import warn
from ..panel.panel import Panel
from ..proxies.moments import MomentProxy
from ..proxies.pseudo_distance import PseudoDistanceProxy
from ..smoothers.base import check_dense
from ..smoothers.conditional_means import ConditionalMeans
from ..smoothers.pairs import PairsSmoother
from ..tuning import TUNING
from .presets import is_separate, reads_proxies


def about_size(panel: Panel) -> list[str]:
    """Warn if the panel shows too little of which entities, and which periods, are alike."""
    periods, entities = panel.sample.entity_info["mean"], panel.sample.time_info["mean"]
    if min(panel.shape) < TUNING.fewest_for_factors:
        message = (
            f"With {panel.shape[0]} entities and {panel.shape[1]} periods, nothing beyond additive "
            "effects can be learnt, so these are two-way fixed effects. Pass smoother='average' to "
            "ask for them."
        )
        return [warn(message, ShortPanelWarning)]
    if (density := panel.problem.data.density) < TUNING.sparse_below:
        message = (
            f"Only {density:.0%} of the entity-period cells are observed. Heterogeneity that so "
            "few cells cannot reveal may bias the estimates. Compare a denser subset."
        )
        return [warn(message, PanelStructureWarning)]
    if min(periods, entities) < TUNING.short_panel:
        return [
            f"With {periods:.0f} periods per entity and {entities:.0f} entities per period, only "
            "the strongest heterogeneity can be learnt."
        ]
    return []


def check_feasible(method: Method, panel: Panel) -> None:
    """Refuse at once the combinations that cannot work on this panel."""
    if is_separate(method.smoother) and (method.split or method.refresh):
        raise ValueError(
            "With a first step for each variable there is no split and no refresh. Leave those "
            "out; a function of your own can hold out cells itself."
        )
    if isinstance(method.smoother, ConditionalMeans) and panel.absorbed is not None:
        raise ValueError(
            "ConditionalMeans takes no absorb and no trend. Fit those within your function."
        )
    if method.split:
        panel.rows.index.check_ordered("A sample split")
    if panel.within_cells is not None and (method.split or panel.instruments is not None):
        raise ValueError("repeated=True takes no split and no instruments. Leave those out.")
    if method.split == "standard":
        check_dense(max(panel.shape), "split='standard'", STANDARD_LIMIT)
        if isinstance(method.smoother, PairsSmoother):
            raise ValueError(
                "smoother='pairs' cannot predict one half from the other, since many pairs lie "
                "within a half. Use split='smoother', or another smoother."
            )
    if method.split and (panel.absorbed is not None or panel.instruments is not None):
        raise ValueError("A sample split takes no absorb, trend or instruments. Use split=None.")
    if (
        panel.absorbed is not None
        and reads_proxies(method)
        and isinstance(method.proxy, MomentProxy)
    ):
        raise ValueError(
            "absorb and trend leave no means for proxy='moments' to use. Use proxy='eigenfunction'."
        )
    if panel.mask is None:
        return
    culprits = {
        f"split={method.split!r}": (method.split, "split=None"),
        "proxy='pseudo-distance'": (
            isinstance(method.proxy, PseudoDistanceProxy),
            "proxy='eigenfunction'",
        ),
    }
    for option, (applies, alternative) in culprits.items():
        if applies:
            raise ValueError(
                f"{option} needs a balanced panel, and this one has {(~panel.mask).sum():,} "
                f"missing cells. Use {alternative}, the default, which takes unbalanced panels."
            )
