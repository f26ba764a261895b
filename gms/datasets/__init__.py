"""Public-domain data for examples, and simulators."""

from importlib.resources import files

import pandas as pd

from gms.datasets.simulators import simulate_frailty, simulate_ising

__all__ = ["engel", "rand_hie", "simulate_frailty", "simulate_ising"]


def rand_hie() -> pd.DataFrame:
    """The RAND Health Insurance Experiment: 20,190 person-years, 45 columns.

    Collected by the RAND Corporation and in the public domain. This is the extract of Cameron
    and Trivedi, *Microeconometrics: Methods and Applications* (2005), as statsmodels ships it.
    `mdvis` counts visits to a doctor and `zper` identifies the person.

    Returns:
        The table.

    Examples:
        >>> rand_hie().shape
        (20190, 45)
    """
    return _read("rand_hie")


def engel() -> pd.DataFrame:
    """Income and food expenditure of 235 Belgian households, from Ernst Engel's 1857 study.

    In the public domain. Used by Koenker and Bassett (1982), and taken as statsmodels ships it.

    Returns:
        The table.

    Examples:
        >>> list(engel().columns)
        ['income', 'foodexp']
    """
    return _read("engel")


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv.xz").open("rb") as file:
        return pd.read_csv(file, compression="xz")
