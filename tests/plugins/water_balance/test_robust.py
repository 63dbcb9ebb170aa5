import warnings

import numpy as np
import pytest

from pipewarden_water_balance import robust


@pytest.mark.parametrize("shape", [(9,), (1, 3), (7, 2500), (8, 50, 50), (56, 24, 3)])
@pytest.mark.parametrize("share", [0.5, 0.85])
def test_quantiles_with_gaps_are_those_of_numpy(shape, share):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.4, np.nan, rng.normal(size=shape))
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(values, share, axis=0)
    np.testing.assert_allclose(robust.quantile(values, share), expected, atol=1e-12)
