"""The statsmodels wrapper around results, which other packages look for."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from . import saving

# Only fits with instruments, linear fits, or statsmodels' own likelihood models have these.
_OF_SOME_FITS = (
    *("first_stage", "j_stat", "llf", "rsquared_inclusive"),
    *("rsquared_within", "rsquared_between", "rsquared_overall"),
)


class TwoWayResultsWrapper(ResultsWrapper):
    """Forwards to a `TwoWayResults`, whose output already carries its labels."""

    def __init__(self, results: Any) -> None:
        super().__init__(results)
        self._wrapped = results

    def __repr__(self) -> str:
        return self._wrapped.summary.as_text()

    def _repr_html_(self) -> str:
        return self._wrapped.summary.as_html()

    def __dir__(self) -> list[str]:
        absent = {name for name in _OF_SOME_FITS if not hasattr(self._wrapped, name)}
        return [name for name in dir(self._wrapped) if name not in absent]

    def __setattr__(self, name: str, value: Any) -> None:
        # As with statsmodels' own results, ``use_t`` can be switched after the fit.
        target = self._wrapped if name == "use_t" else super()
        target.__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._wrapped.__reduce__()

    def __copy__(self) -> TwoWayResultsWrapper:
        return self._wrapped.__copy__()

    def __deepcopy__(self, memo: dict[int, Any]) -> TwoWayResultsWrapper:
        return self._wrapped.__copy__()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """See `TwoWayResults.save`."""
        self._wrapped.save(fname, remove_data)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stargazer picks its translator by this, so it is loaded by now if it is going to be used.
        if "stargazer.translators" in sys.modules:
            _register_with_stargazer()
        return type(self)


@cache
def _register_with_stargazer() -> None:
    """Give Stargazer the F test's own degrees of freedom.

    It prints one number as the df of both that test and the residual standard error, so the
    latter is left out.
    """
    from stargazer.translators import register_class
    from stargazer.translators.statsmodels import extract_model_data

    def translate(results: Any) -> dict[str, Any]:
        own = {"degree_freedom_resid": results.f_statistic.df_denom, "resid_std_err": None}
        return extract_model_data(results) | own

    register_class(TwoWayResultsWrapper, translate)


def load_results(fname: Any) -> TwoWayResultsWrapper:
    """Open results written by ``results.save``, in this or any earlier release.

    Opening runs no code of the file's, so a proxy or smoother of your own is not restored. The
    saved formula is evaluated only when you predict new rows or ask for marginal effects.

    Parameters
    ----------
    fname : str, path or file
        A path, or a file open for binary reading.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import load_results
    >>> from statsmodels_twoway.simulation import simulate
    >>> twf.twoway("y ~ x", simulate("main", 60, 40).data).fit().save("fit.pickle")
    >>> load_results("fit.pickle").nobs
    2400
    """
    loaded = saving.read(fname)
    if not isinstance(loaded, TwoWayResultsWrapper):
        raise ValueError(
            f"{fname} holds a {type(loaded).__name__}, not results of statsmodels_twoway. "
            "Open it with pickle.load."
        )
    return loaded
