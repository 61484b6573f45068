"""A NaN stays in its row, in gradients too, and alike on every back end."""

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts

from ..support import noisy

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero|overflow):RuntimeWarning")
LAYERS = {
    "thresholds": lambda: ts.nn.WaveletDenoiser(2, wavelet="db2"),
    "filters": lambda: ts.nn.WaveletDenoiser(2, wavelet="db2", learn_wavelet=True),
    "adaptive": lambda: ts.nn.AdaptiveDenoiser(wavelet="db2", level=2),
}


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", LAYERS)
def test_the_other_rows_and_shared_parameters_get_the_gradients_that_they_had(compiled, using, name, bad):
    backend, device = compiled
    layer, x = LAYERS[name]().to(device), noisy(64, 3, dtype=torch.float32)[1].to(device)
    x[0, 9] = bad

    def gradients(rows):
        rows = rows.clone().requires_grad_()
        return torch.autograd.grad(layer(rows)[-2:].square().sum(), [rows, *layer.parameters()])

    alone = using("torch", gradients, x[1:])
    for each in "torch", backend.name:
        found = using(each, gradients, x)
        assert found[0][0].isnan().all()
        assert_close([found[0][1:], *found[1:]], alone, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("bad", [torch.nan, -1.0])
def test_a_bad_sigma_stays_in_its_row_too(bad):
    layer, x = LAYERS["thresholds"](), noisy(64, 3, dtype=torch.float32)[1]
    found = torch.autograd.grad(layer(x, torch.tensor([bad, 1, 1]))[1:].square().sum(), [*layer.parameters()])
    assert_close(found, torch.autograd.grad(layer(x[1:], 1.0).square().sum(), [*layer.parameters()]))
