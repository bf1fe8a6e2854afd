"""The paper's three figures. Writes docs/images/figure*.png."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import DOCS, SEED, experiment, options
from paper_estimators import MAIN, six_proxies

from statsmodels_twoway import AdditiveSmoother
from statsmodels_twoway.proxies import PanelArrays, Proxies
from statsmodels_twoway.simulation import simulate

SIZE, SHOWN = 300, 30


def bump(theta: float) -> np.ndarray:
    return simulate("main", SIZE, theta=theta, random_state=SEED).heterogeneity.to_numpy()


def singular_values(grid: np.ndarray) -> np.ndarray:
    return np.linalg.svd(grid, compute_uv=False)[:SHOWN] / SIZE


def signal_and_noise() -> Any:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    noise = singular_values(np.random.default_rng(SEED).standard_normal((SIZE, SIZE)))
    for ax, denominator in zip(axes, (8, 2), strict=True):
        ranks = np.arange(1, SHOWN + 1)
        ax.plot(ranks, singular_values(bump(1 / denominator)), "o-", markersize=3, label="g")
        ax.plot(ranks, noise, "--", label="Gaussian noise")
        ax.set(title=f"θ = 1/{denominator}", xlabel="Rank")
    axes[0].set_ylabel("Singular value / n")
    axes[0].legend(frameon=False)
    return figure


def projection_and_smoothing() -> Any:
    grid = bump(1 / 8)
    grid = grid - grid.mean()
    left, _, right = np.linalg.svd(grid)
    left, right = left[:, :3], right[:3].T
    smoother, data = AdditiveSmoother(), PanelArrays.of(grid[None])
    entity, time = smoother.fit(Proxies(left, right), data)
    rows = grid - entity.apply(grid)
    curves = {
        "g": singular_values(grid),
        "After projection (P)": singular_values(grid - left @ (left.T @ grid)),
        "After weighted-within (WW)": singular_values(rows - time.apply(rows.T).T),
    }
    figure, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    ranks = np.arange(1, SHOWN + 1)
    for label, values in curves.items():
        ax.plot(ranks, values, "o-", markersize=3, label=label)
    whole, projected, smoothed = curves.values()
    twin = ax.twinx()
    gain = np.cumsum(projected - smoothed) / np.cumsum(whole)
    twin.plot(ranks, gain, "k--", label="Cumulative (P − WW) / g, right axis")
    ax.set(xlabel="Rank", ylabel="Singular value / n", title="θ = 1/8, three eigenfunctions")
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def bias_and_bounds(run: Callable[..., pd.DataFrame]) -> Any:
    sizes = np.array([100, 200, 300])
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    panels = (2, 4, MAIN), (8, 6, MAIN | {"WW": six_proxies})
    for ax, (denominator, count, estimators) in zip(axes, panels, strict=True):
        design = {"theta": 1 / denominator}
        results = [
            run(("figure 3", count, n), "main", estimators, 50, n_entities=int(n), **design)
            for n in sizes
        ]
        for at, name in enumerate(MAIN):
            rows = pd.concat(frame.loc[[name]] for frame in results)
            bounds = [rows.bias - rows.error_low, rows.error_high - rows.bias]
            places = sizes + 8 * (at - 1.5)
            ax.errorbar(places, rows.bias, bounds, fmt="o", markersize=4, capsize=2, label=name)
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(title=f"θ = 1/{denominator}, R₂ = {count}", xlabel="n", xticks=sizes)
    axes[0].set_ylabel("Bias, with 95% empirical bounds")
    axes[0].legend(frameon=False)
    return figure


def main() -> None:
    args = options(__doc__)
    figures = signal_and_noise(), projection_and_smoothing(), bias_and_bounds(experiment(args))
    if args.draws:
        plt.show()
        return
    for number, figure in enumerate(figures, 1):
        figure.savefig(DOCS / "images" / f"figure{number}.png", dpi=110)


if __name__ == "__main__":
    main()
