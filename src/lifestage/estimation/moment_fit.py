"""What a fit of moments says beyond the estimates: how each bears on them, and the test of fit.

With the gaps g between data and model, the model's Jacobian G, the weighting matrix W and the
gaps' covariance S:

    sensitivity = (G'WG)^-1 G'W                 (Andrews, Gentzkow and Shapiro 2017)
    J = g'N (N'SN)^-1 N'g,  where N'G = 0       (Newey 1985)

N spans the gaps that no change in the parameters can close. So J is chi-squared under any W, and
is Hansen's statistic under the optimal one.
"""

from typing import NamedTuple

import numpy as np

from lifestage.estimation.matrices import left_inverse, spectrum
from lifestage.estimation.trend import Trend
from lifestage.exceptions import InvalidParamsError

# A variance below this share of the data's own is none, as where the model starts from the data.
_NONE = 1e-10


class JTest(NamedTuple):
    """The test that the model can match all moments. A small `p_value` rejects it.

    Attributes:
        statistic: Chi-squared if the model is true.
        degrees_of_freedom: The independent moments, less the identified parameters.
        p_value: The chance of a greater statistic.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float

    def __str__(self) -> str:
        return (
            f"J test: {self.statistic:.4g} with {self.degrees_of_freedom} degrees of freedom, "
            f"p = {self.p_value:.3g}"
        )


class MomentFit(NamedTuple):
    """The moments near the estimate.

    Attributes:
        trend: The weighted gaps and their slopes.
        root: R, for which R'R is the weighting matrix.
        sampling: The covariance of the targets, if it is known.
        covariance: That of the gaps.
        n_samples: How many bootstrap samples those come from, if they do.
    """

    trend: Trend
    root: np.ndarray
    sampling: np.ndarray | None
    covariance: np.ndarray | None
    n_samples: int | None

    def sensitivity(self) -> np.ndarray:
        """Return the derivative of each estimate in each target."""
        inverse, is_identified = left_inverse(self.trend.slopes, self.trend.sizes)
        return np.where(is_identified[:, None], inverse @ self.root, np.nan)

    def j_test(self) -> JTest:
        """Return the test, over the moments that have a weight and a variance."""
        from scipy.special import chdtrc

        if self.covariance is None or self.sampling is None:
            raise InvalidParamsError(
                "The J test needs the variances of the targets. Give `data` or `covariance`."
            )
        root, trend = self.root, self.trend
        covariance = root @ self.covariance @ root.T
        sizes = spectrum(covariance + root @ self.sampling @ root.T)[0]
        slopes = trend.slopes / sizes[:, None]
        # The projection on what the parameters cannot reach.
        apart = np.eye(len(root)) - slopes @ left_inverse(slopes, trend.sizes / sizes)[0]
        values, vectors = np.linalg.eigh(apart @ (covariance / np.outer(sizes, sizes)) @ apart.T)
        kept = values > _NONE
        if not (count := int(kept.sum())):
            raise InvalidParamsError(
                "The J test needs more independent moments with a variance than there are free "
                "parameters. Add moments."
            )
        statistic = ((vectors[:, kept].T @ apart @ (trend.terms / sizes)) ** 2 / values[kept]).sum()
        if self.n_samples is not None:
            if self.n_samples < 2 * count + 4:
                raise InvalidParamsError(
                    f"{self.n_samples} bootstrap samples are too few for a J test of so many "
                    f"moments. Give n_bootstrap={10 * len(root)} or more."
                )
            # The inverse of an estimated covariance is too large by this factor on average.
            statistic *= (self.n_samples - count - 2) / (self.n_samples - 1)
        return JTest(float(statistic), count, float(chdtrc(count, statistic)))
