"""``python -m statsmodels_twoway``: the example of the README."""

import numpy as np

from . import compare_estimators, datasets
from .formula import api as twf


def main() -> None:
    """Print the elasticity of employment to GDP: the default's summary, then four estimators."""
    data = np.log(datasets.load_pwt()[["emp", "rgdpna"]]).set_axis(["jobs", "gdp"], axis=1)
    print("Log employment on log GDP, in the Penn World Table 9.1 (CC BY 4.0)\n")
    print(twf.twoway("jobs ~ gdp", data).fit().summary())
    print(compare_estimators("jobs ~ gdp", data, notes=False))


if __name__ == "__main__":
    main()
