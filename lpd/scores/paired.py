"""Whether one method is ahead of another on the same test images."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


class Paired(NamedTuple):
    """The mean difference, its 95% interval and the two-sided p-value, where there are any."""

    difference: float
    low: float | None = None
    high: float | None = None
    p_value: float | None = None


def paired_test(differences: ArrayLike) -> Paired:
    """Student's t-test, on one difference for each independent unit."""
    values = np.asarray(differences, float)
    mean = float(values.mean())
    if len(values) < 2 or not np.isfinite(values).all():
        return Paired(mean)
    if np.ptp(values) == 0:
        return Paired(mean, mean, mean, float(mean == 0))
    result = stats.ttest_1samp(values, 0)
    low, high = result.confidence_interval(0.95)
    return Paired(mean, float(low), float(high), float(result.pvalue))
