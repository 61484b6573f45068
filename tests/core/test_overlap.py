import pytest
import torch
from torch.testing import assert_close

from torchscad._backends.torch.pyramid import analyse
from torchscad._core.filters import orthonormal_taps
from torchscad._core.overlap import carry_sigma, mixed
from torchscad._core.transform import Transform

from ..support import double


@pytest.mark.parametrize("shape", [(4096,), (64, 64)])
def test_band_levels_carry_to_another_wavelet(shape):
    white = double(64, *shape)
    noise = sum(weight * white.roll(k, 1) for k, weight in enumerate([1, 6, 15, 20, 15, 6, 1]))
    source, target = (
        Transform(orthonormal_taps(w), shape, 3, "periodization", True) for w in ("sym8", "haar")
    )
    measured, true = (
        torch.stack([band.std() for band in analyse(t, noise).details])[None] for t in (source, target)
    )
    assert measured[0, -1] < 0.5 * true[0, -1]  # Haar leaks far more of this noise into its finest band
    carried = carry_sigma(measured, source, target)
    assert (carried / true).log().abs().max() < 0.5 * (measured / true).log().abs().max()
    assert_close(carry_sigma(torch.ones_like(true), source, target), torch.ones_like(true))


@pytest.mark.parametrize("scale", [0.0, 1e-36, 1.0, 1e37])
def test_mixed_levels_at_any_scale(scale):
    sigma = (scale * torch.tensor([[1.0, 7.0]])).requires_grad_()
    found = mixed(sigma, torch.tensor([[0.5, 1.0], [0.5, 0.0]]))
    assert_close(found, scale * torch.tensor([[5.0, 1.0]]), rtol=1e-6, atol=0)
    (slopes,) = torch.autograd.grad(found[0, 0], sigma)
    assert_close(slopes, torch.tensor([[0.1, 0.7]]) * (scale > 0), rtol=1e-5, atol=0)
