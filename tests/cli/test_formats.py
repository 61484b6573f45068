import struct
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image, PngImagePlugin
from scipy.io import loadmat, savemat

import torchscad as ts
from torchscad.cli import document, formats, work
from torchscad.cli.document import Request

RNG = np.random.default_rng(0)
CLEAN = np.sin(np.arange(2000) / 40)
NOISY = CLEAN + 0.1 * RNG.normal(size=(2, 2000))


def error(x, clean):
    return np.mean((np.asarray(x, float) - clean) ** 2)


@pytest.mark.parametrize(
    ("name", "shape"),
    {
        "audio_float32_stereo.wav": (2, 40651),
        "audio_pcm24_stereo.wav": (2, 40651),
        "co2_weekly_missing.csv": (1, 2284),
        "fluorescence_16bit.png": (1040, 1392),
        "nuclei_16bit.tif": (512, 512),
        "ppg_timer.mat": (1, 15000),
        "ppg_timestamps.csv": (1, 9680),
        "raman_bwtek_decimal_comma.txt": (3, 2048),
        "scope_rigol_ds1052e.csv": (2, 8192),
        "scope_rigol_ds1054z.csv": (4, 1200),
        "scope_rigol_ds1102e.csv": (2, 600),
        "spectrum_cary50.csv": (1, 141),
        "spectrum_jasco_v570.txt": (1, 1801),
        "spectrum_ocean_optics.scope": (1, 2048),
    }.items(),
)
def test_instrument_files(cli, data, name, shape):
    source = data / "files" / name
    cli(source, "-o", name, "--fast")
    cli(source, "-o", "only.npy", "--fast")
    before, after = (formats.read(path, Request(source.suffix)).signals[0] for path in (source, Path(name)))
    exact = np.load("only.npy")
    assert exact.shape == before.values.shape == shape
    assert (after.names, after.values.dtype, after.rate) == (before.names, before.values.dtype, before.rate)
    assert np.array_equal(np.isnan(after.values), np.isnan(before.values))
    assert np.nanstd(after.values - exact) < 0.2 * np.nanstd(before.values - exact)


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        *(("x.wav", each) for each in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")),
        ("x.flac", "PCM_24"),
    ],
)
def test_audio(cli, name, subtype):
    with soundfile.SoundFile(name, "w", 12345, 2, subtype) as sound:
        sound.title = "take 2"
        sound.write(NOISY.T / 2)
    cli(name, "-o", "out/", "--column", "2")
    with soundfile.SoundFile(f"out/{name}") as sound:
        assert (sound.samplerate, sound.subtype, sound.title) == (12345, subtype, "take 2")
        result = sound.read()
    assert np.array_equal(result[:, 0], soundfile.read(name)[0][:, 0])
    assert error(2 * result[:, 1], CLEAN) < 0.002
    cli(name, "-o", "float.wav", "--float")
    assert soundfile.info("float.wav").subtype == ("DOUBLE" if subtype == "DOUBLE" else "FLOAT")


def test_integers_are_clipped_not_wrapped(cli):
    square = np.sign(CLEAN) + 0.02 * RNG.normal(size=2000)
    soundfile.write("x.wav", square.clip(-1, 1), 8000)
    assert "clipped" in cli("x.wav", "-o", "y.wav", "--fast", "--sigma", "0.1")
    assert abs(soundfile.read("y.wav")[0] - square).max() < 0.5


def picture(dtype, *tail):
    clean = np.iinfo(dtype).max * (0.5 + 0.2 * np.outer(CLEAN[:60], CLEAN[:70]))
    clean = clean.reshape(60, 70, *[1] * len(tail))
    return clean, (clean + np.iinfo(dtype).max * 0.04 * RNG.normal(size=(60, 70, *tail))).astype(dtype)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("tail", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_images(cli, dtype, tail, suffix):
    clean, noisy = picture(dtype, *tail)
    has_alpha = tail in ((2,), (4,))
    if suffix == "png":
        imagecodecs.imwrite("x.png", noisy)
    else:
        kind = "rgb" if tail > (2,) else "minisblack"
        tifffile.imwrite(
            "x.tif", noisy, photometric=kind, extrasamples=[2] * has_alpha or None, compression="lzw"
        )
    cli(f"x.{suffix}", "-o", f"y.{suffix}", "--plot", "plot.png")
    result = imagecodecs.imread("y.png") if suffix == "png" else tifffile.imread("y.tif")
    assert (result.shape, result.dtype) == (noisy.shape, dtype)
    if has_alpha:
        assert np.array_equal(result[..., -1], noisy[..., -1])
    colours = np.s_[..., :-1] if has_alpha else np.s_[...]
    assert error(result[colours], clean) < 0.1 * error(noisy[colours], clean)
    cli(f"x.{suffix}", "-o", "float.tif", "--float")
    assert tifffile.imread("float.tif").dtype == np.float32
    assert abs(tifffile.imread("float.tif") - result).max() <= 0.51


def test_colours_go_together_and_png_keeps_its_metadata(cli):
    noisy, info = picture(np.uint8, 3)[1], PngImagePlugin.PngInfo()
    info.add_text("Title", "bench")
    Image.fromarray(noisy).save("x.png", dpi=(254, 254), pnginfo=info)
    assert "together" in cli("x.png", "-o", "y.png", "--noise", "white")
    with Image.open("y.png") as result:
        assert result.info == {"dpi": (254, 254), "Title": "bench"}
        assert (
            abs(result - ts.denoise_ensemble(noisy, axes=(0, 1), channel_axis=2, noise="white")).max() <= 0.51
        )


@pytest.mark.parametrize("flavour", [{}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("flags", [[], ["--float"]])
def test_stacks(cli, flavour, flags):
    stack = np.stack([picture(np.uint16)[1] for _ in range(6)]).reshape(3, 2, 60, 70)
    tifffile.imwrite("x.tif", stack, metadata={"axes": "ZCYX"}, resolution=(2, 2), **flavour)
    cli("x.tif", "-o", "y.tif", "--fast", "--noise", "white", *flags)
    with tifffile.TiffFile("y.tif") as tiff:
        assert (tiff.series[0].axes, tiff.pages[0].resolution) == ("ZCYX", (2, 2))
        assert abs(tiff.asarray() - ts.denoise(stack, axes=(2, 3))).max() <= 0.51


def test_npy(cli):
    np.save("rows.npy", NOISY)
    np.save("columns.npy", NOISY.T.astype(np.float32))
    cli("rows.npy", "columns.npy", "-o", "out")
    assert np.allclose(np.load("out/rows.npy"), ts.denoise_ensemble(NOISY))
    assert np.load("out/columns.npy").dtype == np.float32
    assert np.allclose(np.load("out/columns.npy").T, ts.denoise_ensemble(NOISY), atol=1e-3)
    np.save("image.npy", picture(np.uint8, 3)[1])
    assert "--axes" in cli("image.npy", "-o", "out", status=1)
    assert "60 x 70" in cli("image.npy", "-o", "out", "--axes", "0,1")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_npz_keeps_the_rest_and_unpickles_nothing(cli):
    np.savez_compressed("x.npz", t=np.arange(2000), x=NOISY[0], rate=5, note="hello", trap=np.array([Trap()]))
    np.save("trap.npy", np.array([Trap()] * 50))
    cli("x.npz", "-o", "y.npz")
    assert "not numbers" in cli("trap.npy", "-o", "y.npy", status=1)
    with np.load("y.npz") as result:
        assert result.files == ["t", "x", "rate", "note", "trap"]
        assert (result["t"][-1], result["rate"], result["note"]) == (1999, 5, "hello")
        assert error(result["x"], CLEAN) < 0.002
    assert not Path("unpickled").exists()


def test_mat_keeps_the_rest(cli):
    savemat("x.mat", {"iq": NOISY[0] + 1j * NOISY[1], "on": CLEAN > 0, "about": {"who": "me", "gain": 2.0}})
    cli("x.mat", "-o", "y.mat")
    result = loadmat("y.mat", simplify_cells=True)
    assert error(result["iq"].imag, CLEAN) < 0.002
    assert result["about"] == {"who": "me", "gain": 2}
    assert np.array_equal(result["on"], CLEAN > 0)


WRITERS = {
    "npy": lambda name: np.save(name, NOISY),
    "npz": lambda name: np.savez(name, NOISY),
    "mat": lambda name: savemat(name, {"x": NOISY}),
    "wav": lambda name: soundfile.write(name, NOISY.T / 2, 8000),
    "flac": lambda name: soundfile.write(name, NOISY.T / 2, 8000),
    "png": lambda name: imagecodecs.imwrite(name, picture(np.uint8)[1]),
    "tif": lambda name: tifffile.imwrite(name, np.stack([picture(np.uint8)[1]] * 5)),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:10], lambda b: b[: len(b) // 2], lambda b: RNG.bytes(500)]
)
def test_damaged_files_get_one_line(cli, suffix, damage):
    path = Path(f"x.{suffix}")
    WRITERS[suffix](path)
    path.write_bytes(damage(path.read_bytes()))
    assert len(cli(path, "-o", f"y.{suffix}", status=1).splitlines()) == 1
    assert list(Path().iterdir()) == [path]


def test_size_is_refused_from_the_header(cli):
    with open("x.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    Path("x.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + struct.pack(">I4sIIBB7x", 13, b"IHDR", 10**5, 10**5, 8, 0)
    )
    with open("x.csv", "wb") as file:
        file.truncate(1 << 31)
    assert cli("x.npy", "x.png", "x.csv", "-o", "out", status=1).count("too large") == 3


@pytest.mark.parametrize("compress", [False, True])
def test_arrays_in_matlab_structs(cli, compress):
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(300) / 20) + 0.2 * rng.normal(size=(4, 300))
    runs = np.array([(x[2],), ((1000 * x[3]).astype("i2"),)], [("y", object)])
    rig = {"rate": 25600.0, "time": np.arange(300.0), "accel": x[0, :, None], "note": "ok", "none": []}
    rig["inner"] = {"z": (x[1] + 1j * x[0]).astype("c8")}
    savemat("a.mat", {"rig": rig, "runs": runs, "k": 3}, do_compression=compress)
    said = cli("a.mat", "-o", "b.mat", "--fast", "--noise", "white")
    assert all(name in said for name in ("'rig.inner.z':", "'runs(2).y':", "'rig.time' (axis)"))
    after = loadmat("b.mat", simplify_cells=True)
    assert np.allclose(after["rig"]["accel"], ts.denoise(x[0], noise="white"))
    assert np.allclose(after["rig"]["inner"]["z"], ts.denoise(rig["inner"]["z"], noise="white"))
    assert np.array_equal(after["runs"][1]["y"], ts.denoise(runs["y"][1], noise="white").round())
    assert after["runs"][1]["y"].dtype == "i2"
    assert (after["rig"]["rate"], after["rig"]["note"], after["k"]) == (25600, "ok", 3)
    assert np.array_equal(after["rig"]["time"], rig["time"])
    cli("a.mat", "-o", "c.mat", "--fast", "--column", "rig.accel")
    assert np.array_equal(loadmat("c.mat", simplify_cells=True)["runs"][0]["y"], x[2])


@pytest.mark.parametrize(("dtype", "no_data", "near"), [("u1", 0, 1), ("u1", 255, 254), ("f4", 0, 1e-45)])
def test_a_result_on_the_no_data_value_moves_one_step(dtype, no_data, near, tmp_path):
    x = np.full((20, 20), 100, dtype)
    x[0] = no_data
    tifffile.imwrite(tmp_path / "a.tif", x, extratags=[(42113, "s", 0, str(no_data), True)])
    result = np.where(x == 100, no_data, np.nan).astype("f4")
    with (tmp_path / "b.tif").open("wb") as file:
        formats.read(tmp_path / "a.tif", Request(".tif")).write(file, [result])
    assert np.array_equal(
        tifffile.imread(tmp_path / "b.tif"), np.where(x == 100, near, no_data).astype(dtype)
    )


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mat", "packed.mat", "old.mat"])
def test_an_oversized_file_is_refused_from_its_header(cli, monkeypatch, name):
    x = np.random.default_rng(0).integers(-99, 99, 2_000_000, "i2")
    if name.endswith(".mat"):
        savemat(name, {"x": x}, format="4" if name == "old.mat" else "5", do_compression="packed" in name)
    else:
        soundfile.write(name, x, 8000)
    monkeypatch.setattr(document, "MOST_SAMPLES", len(x) - 1)
    tracemalloc.start()
    said, peak = cli(name, "-o", f"out-{name}", status=1), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "too large" in said
    assert peak < x.nbytes / 4


def test_findings_are_counted_over_the_whole_file(cli, monkeypatch):
    monkeypatch.setattr(work, "PIECE", 8192)
    x = np.random.default_rng(0).normal(size=(5, 16384))
    x[[1, 4]] += 2 * np.roll(x[[1, 4]], 1, 1) + np.roll(x[[1, 4]], 2, 1) + 20 * np.sin(np.arange(16384) / 999)
    np.save("a.npy", x)
    assert "white noise in 3 of 5 signals; coloured noise in 2 of 5 signals." in cli(
        "a.npy", "-o", "b.npy", "--fast"
    )
    said = cli("a.npy", "-o", "c.npy", "--fast", "--noise", "white")
    assert "not white in 2 of 5 signals" in said
    assert "Try --noise auto." in said


def test_structs_do_not_disturb_the_variables_beside_them(cli):
    savemat("a.mat", {"cfg": {"a": 1, "b": NOISY[0], "cube": np.ones((20, 20, 3))}, "x": NOISY[1]})
    assert "'cfg.cube' (needs --axes)" in cli("a.mat", "-o", "b.mat", "--fast")
    assert "denoised 'x'" in cli("a.mat", "-o", "c.mat", "--fast", "--column", 2)
    assert "denoised 'cfg.b'" in cli("a.mat", "-o", "d.mat", "--fast", "--column", "b")
    assert "with the fields 'cfg.a', 'cfg.b'" in cli("a.mat", "-o", "e.mat", "--column", "cfg", status=1)


def test_a_compressed_struct_is_refused_before_it_is_unpacked(cli, monkeypatch):
    savemat("a.mat", {"rig": {"x": np.zeros(2_000_000)}}, do_compression=True)
    monkeypatch.setattr(document, "MOST_SAMPLES", 1000)
    monkeypatch.setattr(zlib, "decompress", None)
    assert "too large" in cli("a.mat", "-o", "b.mat", status=1)
