"""``python -m statsmodels_twoway``: a production function on the Penn World Table."""

from . import compare_estimators, datasets


def main() -> None:
    """Print the nonparametric fit, then the table of all four estimators."""
    formula = "np.log(rgdpna) ~ np.log(rnna) + np.log(emp)"
    table = compare_estimators(formula, datasets.load_pwt())
    print(f"{formula}, on the Penn World Table 9.1 (CC BY 4.0)\n")
    print(table.results["Nonparametric"].summary(), table, sep="\n\n")


if __name__ == "__main__":
    main()
