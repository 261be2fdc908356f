from dataclasses import replace

import numpy as np

from eegtl.alignment.spd import covariances
from eegtl.methods.deep.recoloured import RecolouredNetwork, average_colour
from tests.support import noise_trials


def test_any_person_gets_the_covariance_that_the_sources_share():
    head, other = np.random.default_rng(0).standard_normal((2, 3, 3), dtype=np.float32)
    sources = [noise_trials(subject, n_trials=300) for subject in "123"]
    sources = [
        replace(s, X=gain * head @ s.X) for s, gain in zip(sources, (1, 10, 1000), strict=True)
    ]
    target = noise_trials("4")
    target = replace(target, X=other @ target.X)
    method = RecolouredNetwork()
    method.colour_ = average_colour(sources)
    method.calibrate(target)
    found = covariances(method.aligned(target)).mean(axis=0)
    np.testing.assert_allclose(found / 100, head @ head.T, rtol=0.05, atol=0.01)
