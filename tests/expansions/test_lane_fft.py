"""The FFT on lanes against SciPy's."""

import math

import numpy as np
import pytest

from sfem_fenicsx.expansions.fft.lane_fft import LaneFFT
from sfem_fenicsx.expansions.fft.spectrum import Spectrum
from sfem_fenicsx.linalg import lanes


@pytest.mark.parametrize(
    ("shape", "periods", "kinds"),
    [
        ((7,), (15,), 1),
        ((5, 9), (12, 20), 2),
        ((3, 1, 4), (10, 1, 9), 3),
        ((2, 5, 1), (3, 16, 1), 1),
    ],
)
@pytest.mark.parametrize("left_out", [0, 3])
def test_a_packet_gets_the_values_of_single_samples(shape, periods, kinds, left_out):
    rng = np.random.default_rng(0)
    waves = rng.permutation(math.prod(periods[:-1]) * (periods[-1] // 2 + 1))[left_out:]
    roots = rng.normal(size=(kinds, kinds, len(waves), 2)) @ [1, 1j]
    spectrum = Spectrum(shape, periods, waves, roots)
    xi = rng.normal(size=(lanes.WIDTH, spectrum.dimension))
    found = LaneFFT(shape, periods, waves, roots)(xi)
    assert pytest.approx(spectrum.apply(xi).reshape(len(xi), -1), abs=1e-12) == found.T
