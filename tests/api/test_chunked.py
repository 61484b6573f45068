import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._api import call

from ..support import double


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"axes": 0},
        {"lengths": torch.arange(25, 65)[:, None]},
        {"channel_axis": 1},
        {"sigma": torch.linspace(0.5, 2, 5), "a": torch.linspace(2, 4, 40)[:, None, None]},
        {"lam": torch.linspace(0.5, 2, 15).view(5, 3)},
        {"noise": ts.noise.Measured(torch.linspace(-1, 1, 40 * 99).view(40, 1, 99).mul(1e4).sin())},
    ],
)
def test_equal_to_one_call(options, device):
    x = double(40, 5, 64)
    assert_close(ts.denoise_chunked(x, chunk_size=900, device=device, **options), ts.denoise(x, **options))


def test_ensemble_and_empty_batch():
    x = double(3, 100)
    assert_close(ts.denoise_chunked(x, chunk_size=1, ensemble=True), ts.denoise_ensemble(x))
    assert ts.denoise_chunked(x[:0]).shape == (0, 100)


def test_memory_map_goes_through_in_chunks(tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "x.npy", (100 * double(50, 128)).numpy().astype(np.int16))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    expected, sizes, run = ts.denoise(x), [], call.run
    monkeypatch.setattr(call, "run", lambda o, s, x, *a: sizes.append(x.numel()) or run(o, s, x, *a))
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", np.float32, x.shape)
    assert ts.denoise_chunked(x, out=out, chunk_size=1000, progress=True) is out
    assert np.allclose(out, expected, atol=0.1)
    assert max(sizes) <= 1000
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_a_million_short_signals(device):
    x = torch.randn(1_000_000, 16)
    assert_close(ts.denoise_chunked(x, device=device)[-3:], ts.denoise(x[-3:]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda x: {"out": x}, "share memory"),
        (lambda x: {"out": x.numpy()}, "share memory"),
        (lambda x: {"out": torch.empty(3)}, "out must have the shape"),
        (lambda x: {"out": np.empty((2, 64), int)}, "out must have a float dtype"),
        (lambda x: {"device": "abacus"}, "device must"),
        (lambda x: {"chunk_size": 0}, "chunk_size"),
    ],
)
def test_refusals(options, words):
    x = double(2, 64)
    with pytest.raises((ValueError, TypeError), match=words):
        ts.denoise_chunked(x, **options(x))


@pytest.mark.parametrize(("link", "offset"), [(None, 4096), ("symlink_to", 0), ("hardlink_to", 0)])
def test_an_out_that_overlaps_x_in_one_file_is_refused(tmp_path, link, offset):
    path = other = tmp_path / "signals"
    np.ones((9, 1024), "f4").tofile(path)
    if link:
        other = tmp_path / "other"
        getattr(other, link)(path)
    x, out = np.memmap(path, "f4", "r", 0, (8, 1024)), np.memmap(other, "f4", "r+", offset, (8, 1024))
    with pytest.raises(ValueError, match="out"):
        ts.denoise_chunked(np.asarray(x), out=out)
