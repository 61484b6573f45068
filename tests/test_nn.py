import copy
import pickle

import pytest
import pywt
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad.nn import AdaptiveDenoiser, SmoothSCAD, WaveletDenoiser

from .support import RULES, Garrote, double, mse, noisy

LAYERS = {
    "activation": lambda **k: SmoothSCAD(3, **k),
    "wavelet": lambda **k: WaveletDenoiser(2, num_channels=3, **k),
    "learned": lambda **k: WaveletDenoiser(
        1, wavelet="db2", axes=(-2, -1), learn_wavelet=True, num_channels=3, **k
    ),
    "adaptive": lambda **k: AdaptiveDenoiser(level=2, **k),
}
MORE = {
    "invariant": lambda: WaveletDenoiser(2, shift_invariant=True, rule=Garrote()),
    "ensemble": lambda: AdaptiveDenoiser(ensemble=True, wavelets=("haar", "db2"), level=2, noise="colored"),
    "shot": lambda: AdaptiveDenoiser(level=1, noise="shot", channel_axis=1, nan_policy="omit"),
}


@pytest.fixture(params=LAYERS)
def make(request):
    return LAYERS[request.param]


def batch(size=2, **options):
    return (3 * torch.randn(size, 3, 8, 64)).to(**options)


def scrambled(layer):
    for parameter in layer.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return layer


def train(layer, loss, steps, lr=0.05):
    optimiser = torch.optim.Adam(layer.parameters(), lr=lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().mean().backward()
        optimiser.step()
        schedule.step()
    return layer


@pytest.mark.parametrize("rule", RULES)
def test_layers_are_the_functions(rule, device):
    x = batch(device=device)
    layer = scrambled(SmoothSCAD(3, rule=rule, device=device))
    assert_close(layer(x), ts.threshold(x, layer.lam.view(3, 1, 1), layer.a.view(3, 1, 1), rule=rule))
    layer = scrambled(WaveletDenoiser(2, num_channels=3, rule=rule, device=device))
    assert_close(
        layer(x, 2.0), ts.denoise(x, level=2, lam=2 * layer.lam[:, None], a=layer.a[:, None], rule=rule)
    )
    assert_close(
        AdaptiveDenoiser(rule=rule, select="universal")(x), ts.denoise(x, rule=rule, select="universal")
    )


@pytest.mark.parametrize("options", [{}, {"shift_invariant": True}, {"axes": (1, 2, 3)}])
def test_learned_filters_start_at_the_named_wavelet(options):
    x = double(2, 16, 16, 40)
    fixed, learned = (WaveletDenoiser(1, learn_wavelet=each, **options).double() for each in (False, True))
    assert_close(learned(x), fixed(x))
    assert_close(learned.filters, fixed.filters)


@pytest.mark.parametrize("mode", ["symmetric", "periodization"])
def test_sure_trains_as_well_as_clean_targets(mode):
    clean, x = noisy(draws=256, dtype=torch.float32)
    blind, taught = WaveletDenoiser(7, mode=mode), WaveletDenoiser(7, mode=mode)
    train(blind, lambda: blind.sure_loss(x[:128], 1.0), 120, 0.1)
    train(taught, lambda: (taught(x[:128], 1.0) - clean).square(), 120, 0.1)
    assert mse(blind(x[128:], 1.0), clean) <= 1.03 * mse(taught(x[128:], 1.0), clean)


def test_filters_learn_from_noisy_blocks_alone():
    clean, x = noisy(draws=128, signal=ts.signals.blocks)
    fixed, learned = (
        WaveletDenoiser(6, wavelet="db2", learn_wavelet=each).double() for each in (False, True)
    )

    def loss():
        low, high = learned.filters.detach().numpy()
        wavelet = pywt.Wavelet(filter_bank=[low, high, low[::-1], high[::-1]])
        assert abs(pywt.idwt(*pywt.dwt(x[0].numpy(), wavelet), wavelet) - x[0].numpy()).max() < 1e-12
        return learned.sure_loss(x[:32], 1.0)

    train(fixed, lambda: fixed.sure_loss(x[:32], 1.0), 100)
    train(learned, loss, 100)
    assert mse(learned(x[32:], 1.0), clean) <= 0.85 * mse(fixed(x[32:], 1.0), clean)


def test_sure_loss_is_per_signal_and_detaches_sigma():
    layer, sigma = WaveletDenoiser(2), torch.ones(2, requires_grad=True)
    loss = layer.sure_loss(batch(), sigma)
    loss.sum().backward()
    assert loss.shape == (2, 3, 8)
    assert sigma.grad is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("raw", [-1e4, 1e4])
def test_no_step_leaves_the_range(dtype, raw):
    for layer in (SmoothSCAD(dtype=dtype), WaveletDenoiser(2, rule="scad", dtype=dtype)):
        for parameter in layer.parameters():
            parameter.data.fill_(raw)
        layer(batch(dtype=dtype)).sum().backward()
        assert (layer.lam >= 0).all()
        assert (layer.a > (2 if layer.rule == "scad" else 1)).all()
        assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("name", ["wavelet", "learned", "adaptive"])
def test_sigma_is_per_item_even_if_channels_match(name):
    layer, x, sigma = scrambled(LAYERS[name]()), batch(3), torch.tensor([0.5, 1.0, 2.0])
    assert_close(
        layer(x, sigma),
        torch.cat([layer(x[i : i + 1], float(sigma[i])) for i in range(3)]),
        atol=1e-4,
        rtol=0,
    )
    with pytest.raises(ValueError, match="sigma must have one value for each of the 2 items"):
        layer(x[:2], sigma)


def with_gradients(function, layer, x):
    out = function(x.requires_grad_())
    return out, torch.autograd.grad(out.square().sum(), [x, *layer.parameters()], materialize_grads=True)


@pytest.mark.slow
def test_compile(make, device):
    torch.compiler.reset()
    layer, x = scrambled(make()).to(device, torch.float64), batch(device=device, dtype=torch.float64)
    assert_close(
        with_gradients(torch.compile(layer, fullgraph=True), layer, x), with_gradients(layer, layer, x)
    )


@pytest.mark.parametrize("name", [*LAYERS, *MORE])
def test_traces_whole_as_the_shape_changes(name):
    torch.compiler.reset()
    layer = (LAYERS | MORE)[name]().double()
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    for x in (double(2, 3, 8, 64), double(5, 3, 8, 80)):
        assert_close(compiled(x), layer(x))


def test_sure_loss_compiles():
    layer, x = LAYERS["learned"]().double(), batch(dtype=torch.float64)
    compiled = torch.compile(layer.sure_loss, fullgraph=True, backend="aot_eager")
    assert_close(with_gradients(compiled, layer, x), with_gradients(layer.sure_loss, layer, x))


@pytest.mark.slow
def test_export_and_then_eager(make):
    layer, x = scrambled(make()).double(), double(4, 3, 8, 62)
    program = torch.export.export(layer, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    result = layer(x[:3])
    assert type(result) is torch.Tensor
    assert_close(program.module()(x[:3]), result)


def test_vmap(make):
    layer, x = scrambled(make()).double(), double(4, 2, 3, 8, 64)
    assert_close(torch.vmap(layer)(x), torch.stack([layer(each) for each in x]))


def test_autocast_inference_and_then_training(make, device):
    layer, x = make(device=device), batch(device=device)[..., :57]
    with torch.inference_mode():
        expected = layer(x)
    with torch.autocast(device.type):
        out, grads = with_gradients(layer, layer, x)
    assert_close(out, expected, atol=1e-4, rtol=0)
    assert all(grad.isfinite().all() and grad.any() for grad in grads)


def test_copies(make):
    layer, x = scrambled(make()), batch()
    loaded = make(device="meta").to_empty(device="cpu")
    loaded.load_state_dict(layer.state_dict())
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
        assert torch.equal(twin(x), layer(x))
    loaded.reset_parameters()
    assert torch.equal(loaded(x), make()(x))
    assert layer.double()(x.double()).dtype == torch.float64
    assert make(device="meta")(x.to("meta")).shape == x.shape


def test_starting_values_and_repr():
    layer = SmoothSCAD(2, 0.5, 2.5)
    assert_close((layer.lam, layer.a), (torch.full((2,), 0.5), torch.full((2,), 2.5)))
    assert "level=1, wavelet='db2', axes=(-2, -1)" in repr(LAYERS["learned"]())
    assert repr(AdaptiveDenoiser(noise="shot")) == "AdaptiveDenoiser(noise='shot')"


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: SmoothSCAD(0), "num_channels"),
        (lambda: SmoothSCAD(a=1.0), "a must"),
        (lambda: SmoothSCAD(2)(batch()), "num_channels=2 on axis 1"),
        (lambda: WaveletDenoiser(2, num_channels=64)(torch.ones(2, 64)), "channels on axis 1"),
        (lambda: WaveletDenoiser(5)(batch()), "level must be at most 3"),
        (lambda: WaveletDenoiser(1, wavelet="db38", learn_wavelet=True), "too many"),
        (lambda: AdaptiveDenoiser(wavlet="db2"), "wavlet"),
        (lambda: AdaptiveDenoiser(ensemble=True, lam=1.0), "no option 'lam'"),
    ],
)
def test_refusals(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


@pytest.mark.parametrize("dim", [-1, 3, 2, 0])
def test_channels_on_any_axis(dim):
    usual, x = scrambled(SmoothSCAD(3)), batch()
    moved = SmoothSCAD(3, dim=dim)
    moved.load_state_dict(usual.state_dict())
    results = usual(x), moved(x.movedim(1, dim).contiguous()).movedim(dim, 1)
    assert_close(*results)
    pairs = zip(results, (usual, moved), strict=True)
    grads = [torch.autograd.grad(out, list(layer.parameters()), x) for out, layer in pairs]
    assert_close(*grads, rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match=f"num_channels=3 on axis {dim}"):
        moved(x)


def test_the_activation_keeps_the_memory_format():
    x = batch().to(memory_format=torch.channels_last)
    assert SmoothSCAD(3)(x).stride() == x.stride()


@pytest.mark.parametrize("name", ["activation", "wavelet"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_checkpoint_of_another_rule_is_refused(name, dtype):
    state = {key: value.to(dtype) for key, value in scrambled(LAYERS[name]()).state_dict().items()}
    for rule, called in ("scad", "SCAD"), (Garrote(), "Garrote"):
        other = LAYERS[name](rule=rule)
        with pytest.raises(RuntimeError, match=f"for the rule SmoothSCAD, but the layer has {called}"):
            other.load_state_dict(state)
        assert_close(other.lam, LAYERS[name]().lam)
    LAYERS[name](rule=ts.rules.SmoothSCAD()).load_state_dict(state)


def test_a_state_dict_holds_no_wider_type_than_its_layer(make):
    assert torch.float64 not in {value.dtype for value in make().state_dict().values()}
