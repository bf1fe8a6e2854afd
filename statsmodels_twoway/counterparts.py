"""What stands in the place of the names of statsmodels and linearmodels that have no use here."""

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

ATTRIBUTES = _each(
    {
        "llf loglik aic bic info_criteria compare_lr_test el_test conf_int_el": "The estimator "
        "solves a moment condition and has no likelihood. To choose between models, use "
        "specification_test() or compare_estimators().",
        "compare_f_test compare_lm_test": "Each fit learns its own g, so fits are not nested. Test "
        "the extra terms in the larger one, with wald_test().",
        "f_pooled variance_decomposition": "See rsquared_inclusive for the share of the effects, "
        "and specification_test() for whether additive ones suffice.",
        "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3": "Use "
        "get_robustcov_results('robust'), or 'jackknife' in place of HC2 and HC3.",
        "cov_kwds": "See cov_type, and the summary for its settings.",
        "get_influence outlier_test": "See leave_one_out() for the influence of each entity.",
        "condition_number eigenvals": "See variation_left for how well each regressor is "
        "identified.",
        "centered_tss uncentered_tss ess mse_model mse_total total_ss model_ss": "Sums of squares "
        "follow from ssr with rsquared, which is net of the heterogeneity, or rsquared_inclusive.",
        "mse_resid s2": "The error variance is scale.",
        "wresid wresids resid_pearson": "Use resid, times the root of any weights.",
        "corr_squared_between corr_squared_overall corr_squared_within": "Use rsquared_between, "
        "rsquared_overall or rsquared_within.",
        "included_effects other_info name": "The summary names the estimator and its effects.",
        "pesaran_cd": "See diagnostics() for the structure that is left in the residuals.",
    }
)
