"""All that is not denoised comes back as it was; and a damaged file is refused."""

import io
import json
import os
import signal
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import loadmat, matlab, savemat

from torchscad.cli import document, formats, main, work
from torchscad.cli.formats import riff

RNG = np.random.default_rng(1)
LINE = np.sin(np.arange(200) / 15) + 0.1 * RNG.normal(size=200)


def through(data, suffix, *flags):
    """The output for a file of these bytes, or `None` if it is refused; and the notes."""
    with tempfile.TemporaryDirectory() as folder:
        source, target, report = (Path(folder, name) for name in (f"x{suffix}", f"y{suffix}", "r.json"))
        source.write_bytes(data)
        status = main(["denoise", str(source), "-o", str(target), "--fast", "--report", str(report), *flags])
        entry = json.loads(report.read_text())["files"][0]
        assert target.exists() == (status == 0)
        return None if status else target.read_bytes(), entry.get("notes", [entry.get("error")])


def sound(container, subtype, channels=2, frames=300, **options):
    file = io.BytesIO()
    with soundfile.SoundFile(file, "w", 8000, channels, subtype, format=container, **options) as out:
        if container in ("WAV", "FLAC", "RF64"):
            out.title = "take 2"
        out.write(RNG.uniform(-0.5, 0.5, (frames, channels)))
    return file.getvalue()


SOUNDS = st.builds(
    sound,
    st.sampled_from(["WAV", "WAVEX", "RF64", "W64"]),
    st.sampled_from(["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]),
    st.integers(1, 3),
    st.integers(40, 301),
) | st.builds(sound, st.just("WAV"), st.just("PCM_16"), endian=st.just("BIG"))


@settings(max_examples=25)
@given(SOUNDS, st.floats(0, 1))
def test_wav_comes_back_byte_for_byte_or_is_refused_when_cut(data, share):
    assert through(data, ".wav", "--sigma", "0")[0] == data
    assert through(data[: int(share * (len(data) - 8))], ".wav")[0] is None


@settings(max_examples=15)
@given(st.builds(sound, st.just("FLAC"), st.sampled_from(["PCM_S8", "PCM_16", "PCM_24"])), st.floats(0, 1))
def test_flac_comes_back_or_is_refused_when_cut(data, share):
    block = b"\x02\0\0\x08app data"
    data = data[:42] + block + data[42:]
    out = through(data, ".flac", "--sigma", "0")[0]
    assert block in out
    assert b"take 2" in out
    assert np.array_equal(*(soundfile.read(io.BytesIO(each))[0] for each in (data, out)))
    assert through(data[: int(share * (len(data) - 1))], ".flac")[0] is None


def test_flac_with_a_tag_at_its_end():
    plain, tag = sound("FLAC", "PCM_16", frames=5000), b"TAG" + b"take 2".ljust(125, b"\0")
    assert through(plain + tag, ".flac")[0] == through(plain, ".flac")[0] + tag


def test_the_message_for_cut_sound_holds_no_address():
    out, (message,) = through(sound("FLAC", "PCM_16")[:30], ".flac")
    assert out is None
    assert "cut off" in message
    assert "0x" not in message


@pytest.mark.parametrize("dtype", ["c8", "c16", "i8", "u8", "f8"])
def test_a_tiff_with_wide_pixels_keeps_their_type(dtype):
    noise = np.random.default_rng(0).normal(size=(64, 128)).view("c16")
    file, pixels = io.BytesIO(), 500 + 20 * (noise if dtype[0] == "c" else noise.real)
    tifffile.imwrite(file, pixels.astype(dtype))
    result = tifffile.imread(io.BytesIO(through(file.getvalue(), ".tif")[0]))
    assert result.dtype == dtype
    assert result.std() < pixels.std() / 3


def test_sound_that_was_written_to_a_pipe_or_is_lossy():
    flac = bytearray(sound("FLAC", "PCM_16"))
    wav = bytearray(sound("WAVEX", "PCM_24"))
    struct.pack_into("<I", wav, wav.index(b"data") + 4, 0x7FFFF000 // 6 * 6)
    flac[21:26] = flac[21] & 0xF0, 0, 0, 0, 0
    gsm = sound("WAV", "GSM610", 1, 640)
    for data, suffix, frames, words in (
        (wav, ".wav", 300, "length"),
        (flac, ".flac", 300, "length"),
        (gsm, ".wav", 640, "lossy"),
    ):
        out, notes = through(bytes(data), suffix)
        assert soundfile.info(io.BytesIO(out)).frames == frames
        assert words in " ".join(notes)


def test_floats_keep_the_speakers_and_the_chunks():
    data = bytearray(sound("WAVEX", "PCM_24", 6)) + b"iXML\4\0\0\0<a/>"
    struct.pack_into("<I", data, 4, len(data) - 8)
    struct.pack_into("<I", data, 40, 0x60F)
    out = through(bytes(data), ".wav", "--float", "--sigma", "0")[0]
    assert (out[40:44], out[-12:]) == (data[40:44], data[-12:])
    assert np.array_equal(*(soundfile.read(io.BytesIO(each))[0] for each in (data, out)))


def stack(sizes, dtype, compression, tile, byteorder, bigtiff):
    file = io.BytesIO()
    with tifffile.TiffWriter(file, byteorder=byteorder, bigtiff=bigtiff) as writer:
        for number, size in enumerate(sizes):
            tags = [(65000, "s", 0, f"vendor {number}")]
            pixels = RNG.normal(100, 9, (size, size + 3)).astype(dtype)
            writer.write(
                pixels,
                description=f"t={number}",
                metadata=None,
                compression=compression,
                tile=tile,
                extratags=tags,
            )
    return file.getvalue()


def pages_of(data, storage=(273, 279, 324, 325)):
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        return [
            (page.asarray().tolist(), {t.code: t.value for t in page.tags if t.code not in storage})
            for page in tiff.pages
        ]


STACKS = st.builds(
    stack,
    st.lists(st.sampled_from([16, 20, 40]), min_size=1, max_size=4),
    st.sampled_from(["u1", "u2", "i2", "f4"]),
    st.sampled_from([None, "lzw", "zlib"]),
    st.sampled_from([None, (16, 16)]),
    st.sampled_from("<>"),
    st.booleans(),
)


@settings(max_examples=25)
@given(STACKS, st.floats(0, 1))
def test_tiff_comes_back_or_is_refused_when_cut(data, share):
    before = pages_of(data)
    assert pages_of(through(data, ".tif", "--sigma", "0")[0]) == before
    after = pages_of(through(data, ".tif")[0])
    assert [tags for _, tags in after] == [tags for _, tags in before]
    assert all(np.std(new[0]) < 0.9 * np.std(old[0]) for new, old in zip(after, before, strict=True))
    assert [pixels for pixels, _ in pages_of(through(data, ".tif", "--sigma", "0", "--float")[0])] == [
        p for p, _ in before
    ]
    assert through(data[: int(share * (len(data) - 1))], ".tif")[0] is None


def tiff(pixels, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, **options)
    return file.getvalue()


def test_what_a_pixel_means_is_kept():
    def result(pixels, **options):
        return tifffile.imread(io.BytesIO(through(tiff(pixels, **options), ".tif")[0]))

    heights = RNG.normal(100, 5, (40, 40)).astype("f4")
    heights[9:20, 9:20] = -9999
    after = result(heights, extratags=[(42113, "s", 0, "-9999")])
    assert np.array_equal(after == -9999, heights == -9999)
    assert after[after > 0].std() < 2
    lab = np.rint(RNG.normal([100, 0, 0], 3, (64, 64, 3))).astype("i1")
    assert result(lab.view("u1"), photometric="cielab").view("i1")[..., 1:].std() < 1
    red = np.rint(RNG.normal([200, 30, 30], 3, (64, 64, 3))).astype("u1")
    assert np.allclose(result(red, photometric="rgb", compression="jpeg").mean((0, 1)), [200, 30, 30], atol=2)
    bright = RNG.normal(4090, 20, (40, 40)).clip(0, 4095).astype("u2")
    assert result(bright, bitspersample=12).min() > 4000
    truncated = RNG.normal(100, 9, (3, 20, 20)).astype("u2")
    assert result(truncated, imagej=True, truncate=True).std() < 0.7 * truncated.std()


def test_unlike_colours_stay_apart():
    u, v = np.mgrid[:96, :96]
    dyes = [60 + 120 * ((u // 9 + v // 13) % 2), 100 + 40 * np.sin(u / 5)]
    file = io.BytesIO()
    Image.fromarray(np.stack([*RNG.normal(dyes, 8), 0 * u], -1).clip(0, 255).astype("u1")).save(file, "png")
    for flag, word in {"auto": "apart", "apart": "apart", "together": ""}.items():
        out, notes = through(file.getvalue(), ".png", "--colours", flag)
        assert word in " ".join(notes)
        assert np.asarray(Image.open(io.BytesIO(out)))[..., 2].max() == 0


@pytest.mark.parametrize("name", ["teststructnest_7.4_GLNX86", "test_empty_struct", "testfunc_7.4_GLNX86"])
def test_matlabs_own_variables_are_copied(name):
    extra, own = io.BytesIO(), (Path(matlab.__file__).parent / "tests" / "data" / f"{name}.mat").read_bytes()
    savemat(extra, {"signal": LINE.astype("f4")}, do_compression=True)
    out = through(own + extra.getvalue()[128:], ".mat")[0]
    after = loadmat(io.BytesIO(out), variable_names=["signal"])["signal"]
    assert out.startswith(own)
    assert (after.dtype, after.shape) == (np.float32, (1, 200))
    assert np.diff(after).std() < 0.6 * np.diff(LINE).std()


@pytest.mark.parametrize(
    ("data", "suffix", "name"),
    [
        (b"\x89HDF\r\n", ".dat", "HDF5"),
        (b"MATLAB 7.3 MAT-file", ".mat", "MATLAB 7.3"),
        (b"0   \0\0", ".edf", "EDF"),
    ],
)
def test_other_formats_are_named(data, suffix, name):
    out, (message,) = through(data, suffix)
    assert out is None
    assert name in message
    assert ".npy" in message


def test_an_output_that_reads_back_wrongly_is_not_kept(monkeypatch):
    monkeypatch.setattr(
        "torchscad.cli.formats.audio.stored_as", lambda values, *_: (values[::-1]).astype("i4")
    )
    out, (message,) = through(sound("WAV", "PCM_16"), ".wav", "--sigma", "0.001")
    assert out is None
    assert "read back" in message


def test_limits_follow_the_memory(monkeypatch):
    monkeypatch.setattr(document, "memory", lambda: 9000)
    assert "too large" in through(sound("WAV", "PCM_16"), ".wav")[1][0]


@pytest.mark.parametrize(
    "error",
    [RuntimeError("DefaultCPUAllocator: can't allocate memory"), AssertionError(), OSError(28, "Full")],
)
def test_one_failure_costs_one_file(cli, monkeypatch, error):
    def denoise(signals, *rest, real=work.denoise):
        if signals.names == ["a"]:
            raise error
        return real(signals, *rest)

    monkeypatch.setattr(work, "denoise", denoise)
    for name in "ab":
        np.save(f"{name}.npy", LINE)
    assert len(cli("a.npy", "b.npy", "-o", "out/", status=1).splitlines()) == 1
    assert os.listdir("out") == ["b.npy"]


def test_sigterm_leaves_no_part_file(cli, monkeypatch):
    np.save("x.npy", LINE)
    monkeypatch.setattr(formats, "verify", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit):
        cli("x.npy", "-o", "y.npy")
    assert os.listdir() == ["x.npy"]


@pytest.mark.slow
def test_under_torchrun_a_bad_file_does_not_end_the_other_ranks(torchrun, tmp_path):
    (tmp_path / "bad.npy").touch()
    np.save(tmp_path / "good.npy", LINE)
    late = "import os, sys, time; from torchscad.cli import main, work; real = work.denoise\n"
    late += "work.denoise = lambda *a: (time.sleep(3), real(*a))[1]; sys.exit(main(sys.argv[1:]))"
    files = [tmp_path / "bad.npy", tmp_path / "good.npy", "-o", tmp_path / "out", "--fast"]
    with pytest.raises(subprocess.CalledProcessError):
        torchrun(2, "--no-python", sys.executable, "-c", late, "denoise", *files)
    assert os.listdir(tmp_path / "out") == ["good.npy"]


def test_the_plot_has_the_files_axis_a_close_up_and_a_band(cli):
    import matplotlib

    rows = "".join(f"{900 - 2 * k},{value:.3f}\n" for k, value in enumerate(LINE))
    Path("x.csv").write_text("wavelength,light\nnm,mV\n" + rows)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        cli("x.csv", "-o", "y.csv", "--fast", "--plot", "p.svg", "--band")
    texts = "wavelength nm", "light mV", "close-up", "95% band", "800"
    assert all(f">{text}</text>" in Path("p.svg").read_text() for text in texts)


def test_a_table_may_start_as_parquet_does():
    rows = "".join(f"{value:.2f}\n" for value in LINE)
    assert through(f"PAR1\n{rows}".encode(), ".csv")[0].startswith(b"PAR1\n")
    assert "Parquet" in through(b"PAR1\x15\x04\x15" + bytes(99) + b"PAR1", ".dat")[1][0]


def test_alpha_is_found_by_its_index():
    pixels = RNG.normal(128, 10, (40, 40, 5)).astype("u1")
    data = tiff(pixels, photometric="rgb", planarconfig="contig", extrasamples=["unassalpha", "unspecified"])
    changed = tifffile.imread(io.BytesIO(through(data, ".tif")[0])) != pixels
    assert changed.any((0, 1)).tolist() == [True, True, True, False, True]


def test_png_chunks_that_are_unsafe_to_copy_are_dropped():
    def chunk(name, body):
        return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))

    file = io.BytesIO()
    Image.fromarray(RNG.normal(128, 10, (40, 40)).astype("u1")).save(file, "png")
    unsafe, safe, known = chunk(b"iDOT", bytes(28)), chunk(b"myOw", b"x"), chunk(b"gAMA", b"\0\0\xb1\x8f")
    out, notes = through(file.getvalue()[:33] + unsafe + safe + known + file.getvalue()[33:], ".png")
    assert [each in out for each in (unsafe, safe, known)] == [False, True, True]
    assert "iDOT" in " ".join(notes)


def test_a_picture_of_labels_comes_back_byte_for_byte():
    labels = RNG.integers(0, 9, (20, 20), "u1").repeat(4, 0).repeat(4, 1)
    file = io.BytesIO()
    picture = Image.fromarray(labels).convert("P")
    picture.putpalette(RNG.integers(0, 255, 27).tolist())
    picture.save(file, "png")
    assert through(file.getvalue(), ".png")[0] == file.getvalue()


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64"])
def test_floats_get_the_header_that_the_format_asks_for(container):
    wave = riff.parse(through(sound(container, "PCM_16"), ".wav", "--float")[0])
    layout = wave.chunk(b"fmt ")
    assert len(layout) == 18 + struct.unpack_from("<H", layout, 16)[0]
    assert int.from_bytes(wave.chunk(b"fact"), "little") == 300


def test_the_stated_peaks_are_those_of_the_new_samples():
    out = through(sound("WAV", "FLOAT"), ".wav")[0]
    sizes = abs(soundfile.read(io.BytesIO(out))[0])
    stated = struct.unpack_from("<fIfI", out, out.index(b"PEAK") + 16)
    assert stated == (sizes[:, 0].max(), sizes[:, 0].argmax(), sizes[:, 1].max(), sizes[:, 1].argmax())


def test_bits_beyond_the_valid_ones_stay_zero():
    file = io.BytesIO()
    soundfile.write(file, (LINE * 2e5).astype("i4") << 12, 8000, "PCM_24", format="WAVEX")
    data = bytearray(file.getvalue())
    struct.pack_into("<H", data, 38, 20)
    before, after = (
        soundfile.read(io.BytesIO(each), dtype="int32")[0] for each in (data, through(data, ".wav")[0])
    )
    assert (after != before).any()
    assert not (after % (1 << 12)).any()
