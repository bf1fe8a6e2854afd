import numpy as np
import pytest

from statsmodels_twoway.linalg.decompositions import leading_svd
from statsmodels_twoway.linalg.factor_model import choose_rank
from statsmodels_twoway.linalg.rank import RANK_RULES, noise_edge, root_count


def spectrum_with(rank, shape=(150, 120)):
    rng = np.random.default_rng(rank)
    common = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return leading_svd(common + rng.normal(size=shape), 20)


@pytest.mark.parametrize("rule", RANK_RULES)
@pytest.mark.parametrize("rank", [0, 1, 4])
def test_rules_find_strong_factors(rule, rank):
    assert RANK_RULES[rule](spectrum_with(rank), 8) == rank


def test_edge_of_white_noise_is_that_of_marchenko_and_pastur():
    assert noise_edge(spectrum_with(0), 5) == pytest.approx((150**0.5 + 120**0.5) ** 2, rel=0.1)


def test_root_count_is_exact_at_perfect_powers():
    assert [root_count(n, 3) for n in (64, 65, 125, 1000)] == [4, 5, 5, 10]


def test_regressors_that_share_a_factor_do_not_hide_it():
    ranks = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        factor = rng.normal(1, 1, (40, 1)) * rng.normal(size=30)
        ranks.append(choose_rank(factor + rng.normal(size=(11, 40, 30)), None, "onatski"))
    assert min(ranks) == np.median(ranks) == 1
