"""examples/restore.py, from its command line."""

import importlib
import re
from pathlib import Path

import imagecodecs
import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

pytestmark = pytest.mark.slow


@pytest.fixture
def restore(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield lambda line="": importlib.import_module("restore").main(line.split())


def test_with_no_arguments_it_denoises_a_photograph(restore, capsys):
    restore()
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    assert before == pytest.approx(20, abs=0.1)  # noise of standard deviation 0.1
    assert after > 28
    assert "objective" in printed
    with Image.open("before_after.png") as sheet:
        assert sheet.width >= 2 * 512


def test_a_16_bit_file_is_inpainted_and_keeps_its_alpha(restore):
    clean = np.full((13, 10, 4), (1000, 30001, 60002, 0), np.uint16)
    clean[..., 3] = 5001 * np.arange(10)
    damaged, mask = clean.copy(), np.zeros((13, 10), bool)
    mask[3:5, 4:8] = True
    damaged[mask, :3] = 0
    Path("photo.png").write_bytes(imagecodecs.png_encode(damaged))
    Image.fromarray(mask).save("mask.png")
    restore("photo.png --mask mask.png")
    restored = imagecodecs.imread("photo_restored.png")
    np.testing.assert_array_equal(restored, clean, strict=True)
    np.testing.assert_array_equal(imagecodecs.imread("photo.png"), damaged)


def test_a_file_is_deblurred(restore):
    clean = data.camera()[100:360:20, 180:380:20].astype(float)
    psf = np.uint8([[0, 30, 90, 30], [60, 240, 60, 0], [30, 60, 0, 0]])
    blurred = ndimage.convolve(clean, psf / psf.sum())
    Image.fromarray(np.rint(blurred).astype(np.uint8)).save("photo.tif")
    Image.fromarray(psf).save("psf.png")
    restore("photo.tif --psf psf.png")
    restored = imagecodecs.imread("photo_restored.tif")
    assert np.linalg.norm(restored - clean) < 0.6 * np.linalg.norm(blurred - clean)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("photo.png -o ./photo.png", "never overwritten"),
        ("photo.png -o link.png", "never overwritten"),
        ("photo.png --mask mask.png -o mask.png", "never overwritten"),
        ("photo.png -o out.jpg", "alpha"),
        ("photo.png --mask mask.png", "mask.png: the mask is 5 × 5"),
        ("absent.png", "No such file"),
    ],
)
def test_mistakes_end_with_a_message_and_touch_nothing(restore, line, message):
    Image.new("RGBA", (8, 8), "red").save("photo.png")
    Image.new("L", (5, 5)).save("mask.png")
    Path("link.png").hardlink_to("photo.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit, match=message):
        restore(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
