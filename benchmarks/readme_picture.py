"""One draw of the paper's main design, for the README. Writes docs/images/readme.png."""

import warnings

import matplotlib.pyplot as plt
from common import DOCS, SEED

from statsmodels_twoway import compare_estimators, report
from statsmodels_twoway.simulation import simulate


def main() -> None:
    warnings.simplefilter("ignore")  # interactive fixed effects warn of the bias that is drawn
    draw = simulate("main", 200, random_state=SEED)
    table = compare_estimators(draw.formula, draw.data)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    report.plot_heterogeneity(table.results["Nonparametric"], ax=left)
    report.plot_coefficients(table, ax=right)
    right.axvline(2, color="0.3", linestyle=":")
    right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    left.set_title("The estimated g")
    right.set_title("Estimates of a true coefficient of 2")
    figure.savefig(DOCS / "images" / "readme.png", dpi=100)


if __name__ == "__main__":
    main()
