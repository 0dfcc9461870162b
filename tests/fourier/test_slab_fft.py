import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpcparticles.backend import to_host
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.parallel.driver import Driver


@pytest.mark.parametrize("shape", [(7, 8), (9, 7), (1, 2)])
def test_slab_fft(team, shape):
    driver, plane = Driver(**team.options), np.random.default_rng(0).random(shape)
    fft = SlabFFT(driver, shape, (12, 9))
    spectrum = fft.forward(driver.backend.asarray(plane[driver.comm.share(shape[0])]))
    assert_allclose(team.join(to_host(spectrum).T).T, np.fft.rfft2(plane, (12, 9)), atol=1e-12)
    (back,) = fft.convolve(driver.backend.asarray(plane[driver.comm.share(shape[0])]), [0 * spectrum + 1])
    assert_allclose(team.join(to_host(back)), plane * 12 * 9)
