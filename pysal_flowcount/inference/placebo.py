"""How often a model finds an effect of smooth noise, which can have none."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..algebra import Array, Sparse
from ..algebra.weight_matrix import WeightMatrix
from ..algebra.zones.lag import ZoneLag, ZoneMultiplier
from ..errors import ConvergenceWarning, InputError, check_count, warn
from ..inputs.frames import id_ranks
from ..inputs.weights import row_standardised
from .refits import repeated

NAME = "placebo"
_Z = special.ndtri(0.975)


class Layer(NamedTuple):
    ids: pd.Index
    links: Sparse


class PlaceboTrial(NamedTuple):
    """`refit` takes a variable for each of the `layers`, and gives the z statistic of each of the added `terms`."""

    layers: Sequence[Layer]
    terms: pd.Index
    refit: Callable[[list[Array]], Array]


def z_statistics(params: Array, covariance: Array, places: Sequence[int] | Array, converged: bool) -> Array:
    """NaN for a fit that did not converge."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return params[places] / np.sqrt(np.diag(covariance)[places]) * (1.0 if converged else np.nan)


def _smooth_noise(layer: Layer, smoothness: float, draws: int, rng: np.random.Generator) -> Array:
    """Rows of (I - smoothness W)^-1 noise, with the mean 0 and the variance 1."""
    noise = rng.normal(size=(draws, len(layer.ids)))[:, id_ranks(layer.ids)]
    smooth = ZoneMultiplier(ZoneLag(WeightMatrix(row_standardised(layer.links))), smoothness).solve(noise.T)
    return ((smooth - smooth.mean(axis=0)) / smooth.std(axis=0)).T.copy()


def _attempt(refit: Callable[[list[Array]], Array], size: int, variables: list[Array]) -> Array:
    try:
        return refit(variables)
    except (InputError, np.linalg.LinAlgError):  # one more term can be one too many
        return np.full(size, np.nan)


class WithPlacebo(ABC):
    """A result whose model can be refitted with a further term."""

    @abstractmethod
    def _placebo_trial(self) -> PlaceboTrial: ...

    def placebo(
        self,
        draws: int = 100,
        *,
        smoothness: float = 0.9,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit with a random smooth zone variable, and count how often it is significant.

        The variable has no effect, so a sound 5% test rejects in about 5% of the draws. A much larger
        share means that the model's p-values for smooth terms, which most zone variables are, are too small.

        Parameters
        ----------
        draws : int
            How many times to refit.
        smoothness : float
            The variable is ``inv(I - smoothness W) @ noise``, for the model's row-standardised weights.
        seed : int, optional
            Fixes the random draws, so that the answer can be repeated.
        n_jobs : int, optional
            Fits made at once, through joblib.
        progress : bool
            Show a bar on long work.

        Returns
        -------
        DataFrame
            A row per added term: the share of 5% tests `rejected`, that share's `std_error`, the root
            mean square of z (`z_spread`, which should be 1), and how many `draws` converged.

        Examples
        --------
        >>> import pysal_flowcount as fc
        >>> made = fc.simulate.count_lag(seed=0)
        >>> fit = fc.count_lag(made.formula, made.data)
        >>> fit.placebo(20, seed=0)[["rejected", "draws"]]
                 rejected  draws
        term
        placebo       0.0     20
        """
        check_count("draws", draws, 1)
        if isinstance(smoothness, bool | str) or not hasattr(smoothness, "__float__") or not 0 <= smoothness < 1:
            raise InputError(f"smoothness must be at least 0 and under 1, not {smoothness!r}.")
        trial, rng = self._placebo_trial(), np.random.default_rng(seed)
        variables = zip(*(_smooth_noise(layer, smoothness, draws, rng) for layer in trial.layers), strict=True)
        work = partial(_attempt, trial.refit, len(trial.terms))
        z = pd.DataFrame(repeated(work, list(map(list, variables)), "Placebo", n_jobs, progress), columns=trial.terms)
        if lost := int(z.isna().any(axis=1).sum()):
            warn(f"{lost} of {draws} refits did not converge, and are left out.", ConvergenceWarning)
        rejected = (z.abs() > _Z).sum() / z.count()
        error = np.sqrt(rejected * (1 - rejected) / z.count())
        return pd.DataFrame(
            {"rejected": rejected, "std_error": error, "z_spread": np.sqrt((z**2).mean()), "draws": z.count()}
        )
