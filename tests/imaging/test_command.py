"""`lmbm-restore`, from file to file. Pages have the shape that `test_weight.py` has compiled."""

import os
import re
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data, img_as_float
from skimage.restoration import denoise_tv_chambolle

from lmbm_jax.imaging._command import main, tiles
from lmbm_jax.imaging._command.restorer import Restorer

SCENE = img_as_float(data.camera())
CLEAN = 0.2 + 0.6 * SCENE[100:196, 200:296]
NOISY = np.random.default_rng(0).normal(CLEAN, 0.06).clip(0, 1)
MASK = np.add.outer(np.arange(96), np.arange(96) // 3) % 30 < 2


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(monkeypatch, tmp_path, float32_by_default):
    monkeypatch.chdir(tmp_path)


def restored(array, line="", **options):
    tifffile.imwrite("a.tif", array, **options)
    main(["a.tif", *line.split()])
    result = tifffile.imread("a_restored.tif")
    assert (result.shape, result.dtype) == (array.shape, array.dtype)
    return result


def psnr(image, clean=CLEAN):
    return -10 * np.log10(np.mean(np.abs(image - clean) ** 2))


def test_a_file_alone_is_denoised_with_a_weight_that_can_be_given_again(capsys):
    Image.fromarray(np.uint8(255 * NOISY)).save("a.bmp", dpi=(300, 300))
    main(["a.bmp", "--compare", "both.png"])
    printed = capsys.readouterr()
    (weight,) = re.findall(r"weight ([\d.]+), chosen automatically", printed.out)
    assert "evaluations" in printed.err
    main(["a.bmp", "-w", weight, "-o", "again.png", "--quiet"])
    assert capsys.readouterr().err == ""
    with Image.open("a_restored.png") as first, Image.open("again.png") as again:
        assert first.info["dpi"] == pytest.approx((300, 300), abs=0.02)
        result = np.asarray(first)
        np.testing.assert_allclose(np.asarray(again, float), result, atol=2)
    assert psnr(result / 255) > psnr(NOISY) + 5
    with Image.open("both.png") as sheet:
        np.testing.assert_array_equal(np.asarray(sheet)[-96:, -128:-32], result)


@pytest.mark.parametrize("line", ["", "-w 0.05"])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("u2", 4095, 0),
        ("i2", 4095, -2000),
        ("i4", 65535, 10**9),
        ("u4", 1023, 4 * 10**9),
        ("f4", 255, 0),
        ("f4", 4095, 0),
        ("f8", 1, 1e6),
    ],
)
def test_any_depth_is_as_good_as_8_bits(dtype, scale, offset, line):
    eight = restored(np.uint8(np.rint(255 * NOISY)), line) / 255
    result = restored((scale * NOISY + offset).astype(dtype), line)
    assert psnr((result.astype(float) - offset) / scale) == pytest.approx(psnr(eight), abs=0.1)


def test_a_hyperstack_is_restored_channel_by_channel_with_no_further_compile(caplog, capsys):
    gains = np.array([4000, 300])[:, None, None]
    stack = np.uint16(np.stack([gains * NOISY, gains * NOISY.T]))
    metadata = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    restored(stack[0, 0])
    with jax.log_compiles():
        result = restored(stack, imagej=True, metadata=metadata, resolution=(5, 5)) / gains
    assert "Compiling" not in caplog.text
    assert "4/4" in capsys.readouterr().err
    for page in (*result[0], *result[1].swapaxes(1, 2)):
        assert psnr(page) > psnr(NOISY) + 5
    with tifffile.TiffFile("a_restored.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("ZCYX", 2.0)
        assert file.pages[0].resolution == (5, 5)


def test_two_samples_in_a_pixel_are_two_channels():
    result = restored(np.float32(np.dstack([NOISY, 100 * NOISY.T])), planarconfig="contig")
    assert min(psnr(result[..., 0]), psnr(result[..., 1].T / 100)) > psnr(NOISY) + 5


def test_a_stack_takes_the_memory_of_a_few_pages():
    tifffile.imwrite("a.tif", np.ones((200, 128, 128), np.float32), imagej=True)
    tifffile.imwrite("mask.tif", np.eye(128, dtype=np.uint8))
    tracemalloc.start()
    try:
        main(["a.tif", "--mask", "mask.tif"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Path("a.tif").stat().st_size / 4


def test_nan_pixels_count_as_missing(capsys):
    result = restored(np.float32(np.where(MASK, np.nan, NOISY)))
    assert psnr(result) > psnr(NOISY) + 4
    assert f"{MASK.sum()} NaN" in capsys.readouterr().out


def test_a_mask_alone_keeps_the_known_pixels_and_warns_if_it_looks_inverted(capsys):
    Image.fromarray(~MASK).save("mask.png")
    damaged = np.where(MASK, 0, CLEAN)
    restored(damaged, "--mask mask.png")
    printed = capsys.readouterr()
    assert f"{100 * np.mean(~MASK):.3g}%" in printed.out and "add --invert-mask" in printed.err
    result = restored(damaged, "--mask mask.png --invert-mask")
    assert "warning" not in capsys.readouterr().err
    np.testing.assert_array_equal(result[~MASK], CLEAN[~MASK])
    assert psnr(result) > 38


@pytest.mark.slow
def test_a_measured_blur_and_a_mask_together(capsys):
    psf = np.zeros((11, 11))
    psf[5, 2:9] = 1 / 7
    blurred = 0.2 + 0.6 * ndimage.convolve(SCENE, psf)[100:196, 200:296]
    tifffile.imwrite("psf.tif", np.uint16(200 + 7000 * psf))
    Image.fromarray(MASK).save("mask.png")
    damaged = np.where(MASK, 1, np.random.default_rng(0).normal(blurred, 0.005))
    assert psnr(restored(damaged, "--psf psf.tif --mask mask.png")) > psnr(blurred) + 4
    assert "psf.tif: subtracted a background level of 200" in capsys.readouterr().out


def test_tiles_give_the_result_of_the_whole(monkeypatch):
    page = np.float32(np.random.default_rng(0).normal(SCENE[100:196, 100:292], 0.06))
    for name, value in {"MOST_PIXELS": 96 * 96, "SIDE": 96, "MARGIN": 16}.items():
        monkeypatch.setattr(tiles, name, value)
    assert len(tiles.cut(page.shape, 0)) == 3
    whole = denoise_tv_chambolle(page, 0.04, eps=0, max_num_iter=1000)
    np.testing.assert_allclose(restored(page, "-w 0.04"), whole, atol=5e-3)
    clean = SCENE[100:196, 100:292]
    assert psnr(restored(page), clean) > psnr(whole, clean) - 0.3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.tif -o a.tif", "a.tif is an input"),
        ("a.tif --compare ./a.tif", "is an input.*--compare"),
        ("a.tif --psf small.png -o small.png", "small.png is an input"),
        ("a.tif -o b.tif --compare b.tif", "also the output"),
        ("a.tif -o b.png", "b.png: PNG cannot hold 5 pages; write .tif"),
        ("a.tif -o folder.tif", "is a folder"),
        ("a.tif --mask small.png", "small.png: the mask is 4 × 3 pixels, but a.tif is 9 × 8"),
        ("small.png --mask a.tif", "a.tif: it has 5 pages, but needs 1"),
        ("a.tif --invert-mask", "needs --mask"),
        ("a.tif --psf small.png", "small.png: .*bright spot"),
        ("a.tif --psf a.tif", "a.tif: it has 5 pages"),
        ("a.tif --psf gaussian:1e9", "does not fit"),
        ("a.tif --psf gaussian:-1", "write gaussian:SIGMA"),
        ("a.tif --psf motion:5", "write motion:LENGTH,ANGLE"),
        ("a.tif --psf absent.png", "absent.png: No such file"),
        ("a.tif --fidelity poisson", "a.tif: it has negative"),
        ("cut.tif", "cut.tif: the file is cut short"),
        ("empty.tif", "empty.tif: it is empty"),
        ("folder.tif", "folder.tif: "),
        ("nan.tif", "nan.tif: every pixel is NaN"),
    ],
)
def test_a_mistake_gets_one_line_and_touches_nothing(line, message):
    tifffile.imwrite("a.tif", np.full((5, 8, 9), -1, np.int16))
    tifffile.imwrite("nan.tif", np.full((8, 9), np.nan))
    Image.new("L", (4, 3)).save("small.png")
    Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[:600])
    Path("empty.tif").touch()
    Path("folder.tif").mkdir()
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    with pytest.raises(SystemExit, match=f"^error: .*{message}.*$"):
        main(line.split())
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def test_a_job_that_is_terminated_leaves_no_file(monkeypatch):
    tifffile.imwrite("a.tif", np.zeros((5, 8, 9), np.uint8))
    pages = []

    def restore(self, picture, marked):
        pages.append(picture)
        if len(pages) == 3:
            signal.raise_signal(signal.SIGTERM)
        return picture

    monkeypatch.setattr(Restorer, "restore", restore)
    with pytest.raises(SystemExit, match="130"):
        main(["a.tif"])
    assert os.listdir() == ["a.tif"]


def test_without_its_libraries_the_module_says_what_to_install():
    script = (
        "import runpy, sys; sys.modules.update(tifffile=None, PIL=None);"
        "runpy.run_module('lmbm_jax.imaging', run_name='__main__')"
    )
    root = Path(__file__).parents[2]
    ran = subprocess.run([sys.executable, "-c", script, "a.png"], cwd=root, capture_output=True)
    assert ran.returncode == 1
    assert b"lmbm-jax[restore]: pip install pillow tifffile" in ran.stderr
