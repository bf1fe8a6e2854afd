"""``python -m statsmodels_twoway``: Okun's law on the Penn World Table."""

import numpy as np

from . import compare_estimators, datasets


def main() -> None:
    """Print the nonparametric fit, the table of all four estimators, and the jackknife."""
    growth = np.log(datasets.load_pwt()[["emp", "rgdpna"]]).groupby("isocode").diff()
    table = compare_estimators("emp ~ rgdpna + lag(rgdpna)", growth)
    results = table.results["Nonparametric"]
    print("Employment growth on GDP growth, in the Penn World Table 9.1 (CC BY 4.0)\n")
    print(results.summary(), table, sep="\n\n")
    print(f"\nJackknife error: {results.get_robustcov_results('jackknife').bse['rgdpna']:.4f}")


if __name__ == "__main__":
    main()
