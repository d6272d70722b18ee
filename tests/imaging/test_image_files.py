"""The example's file handling. What one library writes, another checks where it can."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from examples.image_files import Picture, read, write

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def samples(dtype, *channels):
    values = np.random.default_rng(0).random((10, 13, *channels))
    if dtype is bool:
        return values > 0.5
    return (values if dtype is np.float32 else values * np.iinfo(dtype).max).astype(dtype)


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize(
    ("suffix", "kind"),
    [(".png", np.uint8), (".png", np.uint16)]
    + [(".tif", kind) for kind in (np.uint8, np.uint16, np.int16, np.float32)],
)
def test_depth_alpha_and_profile_survive(tmp_path, suffix, kind, channels):
    original, path = samples(kind, *channels), tmp_path / f"picture{suffix}"
    has_alpha = channels in [(2,), (4,)]
    pixels = original[..., :-1].squeeze() if has_alpha else original
    write(path, Picture(pixels, original[..., -1] if has_alpha else None, PROFILE))
    decode = imagecodecs.png_decode if suffix == ".png" else imagecodecs.tiff_decode
    assert_same(decode(path.read_bytes()), original)
    picture = read(path)
    assert_same(picture.pixels, pixels)
    assert_same(picture.alpha, original[..., -1] if has_alpha else None)
    assert picture.profile == PROFILE


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_one_bit_stays_one_bit(tmp_path, suffix):
    path = tmp_path / f"scan{suffix}"
    Image.fromarray(samples(bool)).save(path)
    write(path, read(path))
    with Image.open(path) as file:
        assert_same(np.asarray(file), samples(bool))


@pytest.mark.parametrize(
    ("mode", "suffix"), [("P", ".png"), ("P", ".tif"), ("CMYK", ".jpg"), ("CMYK", ".tif")]
)
def test_palettes_and_inks_become_rgb(tmp_path, mode, suffix):
    path = tmp_path / f"picture{suffix}"
    Image.fromarray(samples(np.uint8, 3)).convert(mode).save(path)
    with Image.open(path) as file:
        assert_same(read(path).pixels, np.asarray(file.convert("RGB")))


def test_a_transparent_palette_entry_becomes_alpha(tmp_path):
    image = Image.fromarray(samples(np.uint8, 3)).quantize(4)
    image.save(tmp_path / "picture.png", transparency=2)
    np.testing.assert_array_equal(
        read(tmp_path / "picture.png").alpha, 255 * (np.asarray(image) != 2)
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_rotated_files_come_out_upright(tmp_path, suffix, orientation):
    path, exif = tmp_path / f"picture{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(samples(np.uint8, 3)).save(path, exif=exif)
    with Image.open(path) as file:
        assert_same(read(path).pixels, np.asarray(ImageOps.exif_transpose(file)))


def test_tiff_layouts(tmp_path):
    path, colour, grey = tmp_path / "picture.tif", samples(np.uint16, 3), samples(np.uint16)
    planes = np.moveaxis(colour, -1, 0)
    tifffile.imwrite(
        path, planes, photometric="rgb", planarconfig="separate", byteorder=">", compression="lzw"
    )
    assert_same(read(path).pixels, colour)
    tifffile.imwrite(path, grey, photometric="miniswhite")
    assert_same(read(path).pixels, 65535 - grey)
    tifffile.imwrite(path, np.array([[0, 4095]], np.uint16), bitspersample=12)
    np.testing.assert_array_equal(read(path).pixels, [[0, 65535]])
    tifffile.imwrite(path, np.full((16, 16, 3), (200, 50, 90), np.uint8), compression="jpeg")
    np.testing.assert_allclose(read(path).pixels[8, 8], (200, 50, 90), atol=3)


def test_premultiplied_alpha_stays_so(tmp_path):
    path = tmp_path / "picture.tif"
    tifffile.imwrite(path, np.full((5, 6, 4), 100, np.uint8), extrasamples=["assocalpha"])
    write(path, read(path).with_pixels(np.ones((5, 6, 3))))
    assert read(path).premultiplied
    np.testing.assert_array_equal(tifffile.imread(path), 100)


def test_new_pixels_are_rounded_and_clipped():
    image = np.array([[-0.2, 0.499, 0.9999, 1.3]], np.float32)
    for dtype, expected in [
        (np.uint8, [[0, 127, 255, 255]]),
        (np.uint16, [[0, 32702, 65528, 65535]]),
        (bool, [[0, 0, 1, 1]]),
        (np.float32, image),
    ]:
        pixels = Picture(np.zeros((1, 4), dtype)).with_pixels(image).pixels
        assert_same(pixels, np.array(expected, dtype))


def test_unreadable_files_name_their_cause(tmp_path):
    path = tmp_path / "picture.png"
    path.write_text("no picture")
    with pytest.raises(ValueError, match="not a PNG, JPEG or TIFF"):
        read(path)
    path.write_bytes(imagecodecs.png_encode(samples(np.uint8, 3))[:100])
    with pytest.raises(ValueError, match="Cannot read"):
        read(path)
    tifffile.imwrite(path, np.zeros((5, 6, 7), np.uint8))
    with pytest.raises(ValueError, match="stack"):
        read(path)
    tifffile.imwrite(path, samples(np.uint8, 3), photometric="cielab")
    with pytest.raises(ValueError, match="CIELAB"):
        read(path)


@pytest.mark.parametrize(
    ("name", "picture", "message"),
    [
        ("out.jpg", Picture(samples(np.uint8), samples(np.uint8)), "alpha"),
        ("out.jpg", Picture(samples(np.uint16)), "uint16"),
        ("out.png", Picture(samples(np.float32)), "float32"),
        ("out.bmp", Picture(samples(np.uint8)), "must end in"),
        ("absent/out.png", Picture(samples(np.uint8)), "does not exist"),
    ],
)
def test_nothing_is_silently_lost(tmp_path, name, picture, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / name, picture)
    assert not list(tmp_path.iterdir())
