"""Hints for the keywords of statsmodels and linearmodels that have no use here."""

from __future__ import annotations


def _each(texts: dict[str, str]) -> dict[str, str]:
    return {name: text for names, text in texts.items() for name in names.split()}


KEYWORDS = _each(
    {
        "hasconst": "The effects absorb the intercept. Leave it out.",
        "entity_effects time_effects": "Both are always included. For one of them alone, use "
        "interactive_fe with effects= and n_factors=0.",
        "other_effects": "Use absorb=.",
        "singletons": "Entities with one observation are always dropped, with a warning.",
        "check_rank": "The rank is always checked; drop_absorbed=True drops what is collinear.",
        "drop_cols": "Leave those terms out of the formula.",
        "dependent": "The outcome is the first argument, endog.",
        "method use_lsdv use_lsmr low_memory": "The library chooses the algorithm. Leave it out.",
        "auto_df count_effects": "df_correction= says how the effects are counted: 'trace' counts "
        "them all, and 'none' none.",
        "group_debias": "The default errors already allow for few clusters. For the factor "
        "G/(G − 1) of Stata and fixest, pass df_correction='fixest'.",
        "scale": "The error variance cannot be fixed; cov_type='unadjusted' estimates it.",
        "weights_func": "Name the weights with kernel=.",
    }
)

COVARIANCES = _each(
    {
        "hac hac-panel nw-panel autocorrelated": "For serial correlation use cluster_entity=True, "
        "or the kernel estimators 'cs-hac' and 'driscoll-kraay'.",
        "hc2 hc3": "The default's 'robust' errors allow for the degrees of freedom spent; to "
        "leave out entities in turn, use 'jackknife'.",
        "cluster-jk cluster-crv3": "Use 'jackknife' with clusters=.",
    }
) | {"fixed scale": "The error variance cannot be fixed; 'unadjusted' estimates it."}
