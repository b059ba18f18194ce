"""The data of the paper's nested experiment, as R draws them after `set.seed(1)`."""

import numpy as np
from scipy import special


class RGenerator:
    """R's defaults: the Mersenne Twister, and normals by inversion."""

    def __init__(self, seed):
        words = [seed]
        for _ in range(51 + 624):
            words.append((69069 * words[-1] + 1) % 2**32)
        self._bits = np.random.MT19937()
        state = {"key": np.array(words[-624:], np.uint32), "pos": 624}
        self._bits.state = {"bit_generator": "MT19937", "state": state}

    def uniforms(self, *shape):
        return self._bits.random_raw(shape) / 2**32

    def normals(self, *shape):
        coarse, fine = np.moveaxis(self.uniforms(*shape, 2), -1, 0)
        return special.ndtri((np.floor(2**27 * coarse) + fine) / 2**27)

    def coins(self, chances):
        uniforms = self.uniforms(*chances.shape)
        return np.where(chances > 0.5, uniforms < chances, uniforms >= 1 - chances)


def incomplete_logistic_data():
    """Covariates, responses and a mask of missing entries."""
    rng = RGenerator(1)
    design = rng.normals(10, 100).T
    beta = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0, 0, 0, 0, 0])
    response = rng.coins(special.expit(design @ beta))
    chances = np.where(response, 0.4, 0.2)[:, None] * np.ones(10)
    return design, response, rng.coins(chances)
