import io
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from made_files import write_dv
from numpy.testing import assert_array_equal
from scenes import BLUR, beads, fluorescence
from typer.testing import CliRunner

from napari_epp import deblur, load_recipe, psf
from napari_epp.cli import _command
from napari_epp.cli._command import app, main
from napari_epp.common import finish
from napari_epp.files.conversion import save_image
from napari_epp.files.output import DTYPES
from napari_epp.images.image import Channel, Image
from napari_epp.psf import KIND_FIELDS

IMAGE, BEAD = fluorescence((40, 48)).image, beads((40, 40), [(18.5, 21.2)], (1.5, 1.5))
OPTICS = "--na 1.2 --immersion 1.33 --emission 520 --spacing 0.08"
WIDEFIELD = psf.Microscope("widefield", na=1.2, immersion=1.33, emission=520)
PIXELS = {"spacing": (0.08, 0.08)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", IMAGE)
    tifffile.imwrite("bead.tif", BEAD)


def run(arguments):
    return CliRunner().invoke(app, ["deblur", *shlex.split(arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "kernel", "options"),
    [
        ("--gaussian 1.5 --sharpness -1", BLUR, {"sharpness": -1}),
        (
            "--gaussian 1.5 --iterations 4 --no-even-flicker --no-realign",
            BLUR,
            {"iterations": 4, "even_flicker": False, "realign": False},
        ),
        ("--gaussian 1.0,2.0", psf.gaussian((1, 2)), {}),
        (
            "--disk 2 --method projection --k 900 --p 1.2",
            psf.disk(2),
            {"method": "projection", "k": 900, "p": 1.2},
        ),
        ("--motion 5,30", psf.motion(5, 30), {}),
        (f"--microscope widefield {OPTICS}", WIDEFIELD, PIXELS),
        (
            f"--microscope confocal --pinhole 2 {OPTICS}",
            replace(WIDEFIELD, model="confocal", pinhole=2),
            PIXELS,
        ),
        (
            f"--microscope sted --resolution 160 {OPTICS}",
            replace(WIDEFIELD, model="sted", resolution=160),
            PIXELS,
        ),
        (OPTICS, WIDEFIELD, PIXELS),
        ("--psf bead.tif", psf.measured(BEAD), {}),
        ("--psf bead.tif --exact-psf", BEAD, {}),
        ("--beads bead.tif", psf.from_beads(BEAD), {}),
    ],
)
def test_flags_give_the_pixels_of_the_python_call_and_of_their_recipe(flags, kernel, options):
    assert run(f"in.tif -o out.ome.tif --save-recipe r.json {flags}").exit_code == 0
    written = tifffile.imread("out.ome.tif")
    np.testing.assert_allclose(written, deblur(IMAGE, kernel, **options).restored, rtol=1e-4)
    assert_array_equal(written, deblur(IMAGE, load_recipe("r.json")).restored)


def test_metadata_give_each_channel_its_wavelength_and_flags_override_them():
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.08, "Channel": {"EmissionWavelength": [450, 650]}}
    tifffile.imwrite("two.ome.tif", np.stack([IMAGE, IMAGE]), metadata=metadata)
    for flag, wavelengths in {"": (450, 650), "--emission 500,600": (500, 600)}.items():
        optics = f"--microscope widefield --na 1.2 --immersion water {flag}"
        run(f"two.ome.tif -o out.tif --overwrite {optics}")
        for written, emission in zip(tifffile.imread("out.tif"), wavelengths, strict=True):
            optics = replace(WIDEFIELD, emission=emission, immersion=1.333)
            assert_array_equal(written, deblur(IMAGE, optics, **PIXELS).restored)


def test_the_command_says_what_the_data_chose_and_how_well_the_result_fits():
    result = deblur(IMAGE, BLUR, iterations=2)
    said = run("in.tif -o out.tif --gaussian 1.5 --iterations 2").stdout
    assert result.choice
    assert f"{result.choice} The residual is {result.misfit:.2f} times the noise." in said


def test_a_flag_that_has_no_effect_is_named():
    said = run("in.tif -o a.tif --gaussian 1 --psf-spacing 0.1 --exact-psf --iterations 1").stdout
    assert "--psf-spacing had no effect" in said
    assert "--exact-psf had no effect" in said
    said = run("in.tif -o b.tif --psf bead.tif --psf-spacing 0.1 --exact-psf --iterations 1").stdout
    assert "no effect" not in said


def test_an_unknown_immersion_is_guessed_aloud():
    result = run("in.tif -o out.tif --microscope widefield --na 1.2 --emission 455 --spacing 0.1")
    assert (result.exit_code, "taken as water" in result.stdout) == (0, True)


def test_axes_decide_between_a_volume_and_planes():
    np.save("stack.npy", stack := fluorescence((6, 32, 32), psf.gaussian([1] * 3)).image)
    assert "taken as z" in run("stack.npy -o z.tif --gaussian 1,1,1").stdout
    assert_array_equal(tifffile.imread("z.tif"), deblur(stack, psf.gaussian([1] * 3)).restored)
    run("stack.npy -o t.tif --gaussian 1,1,1 --axes tyx")
    assert_array_equal(tifffile.imread("t.tif"), deblur(stack, psf.gaussian(1)).restored)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif -o out.tif --gaussian 1 --disk 2", "exactly one of --gaussian"),
        ("in.tif -o out.tif --gaussian wide", "--gaussian is 'wide'"),
        ("in.tif -o out.tif --disk 2,3,4", "--disk is '2,3,4'; give one number"),
        ("in.tif -o out.tif --spacing 2,2", "one size or two; write 2.2, or just 2"),
        ("in.tif -o out.tif --pinhole 90", "pinhole is 90.0; give a finite number above 0"),
        ("in.tif -o out.tif --gaussian 1 --na 1.2", "add --microscope"),
        ("in.tif -o out.tif --microscope widefield --na 1.2", "needs the pixel size"),
        ("in.tif -o out.tif --microscope widefield --spacing 0.1", "the NA and the emission"),
        ("in.tif -o out.png --gaussian 1", ".ome.tif or .ome.zarr"),
        ("in.tif -o in.tif --gaussian 1 --overwrite", "would change the input"),
        ("in.tif -o bead.tif --gaussian 1", "exists"),
        ("in.tif -o bead.tif --psf bead.tif --overwrite", "would change"),
        ("in.tif -o out.tif --gaussian 1 --save-recipe in.tif --overwrite", "recipe"),
        ("[red]gone.tif -o out.tif --gaussian 1", "[red]gone.tif does not exist"),
        ("in.tif -o out.tif --recipe bead.tif", "recipe"),
        ("in.tif bead.tif -o out.tif --gaussian 1", "give a folder"),
        ("in.tif -o out.tif --series all", "give a folder"),
        ("in.tif -o out.tif --series first", "--series is 'first'"),
        ("in.tif -o out.tif --times 3-1", "--times is '3-1'"),
        ("in.tif -o out.tif --channels 1", "no channel 1"),
        ("in.tif -o out.ome.tif --format imagej", "plain .tif"),
        ("in.tif -o out.tif --format imagej --dtype int32", "cannot hold int32"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(arguments)
    assert result.exit_code == 1
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("output", ["results", "."])
def test_a_batch_goes_past_a_bad_file_and_resumes(output):
    Path("bad.tif").write_bytes(Path("in.tif").read_bytes()[:500])
    np.save("in.npy", IMAGE)
    flags = f". -o {output} --iterations 1"
    first = run(f"{flags} --gaussian 1.5")
    assert (first.exit_code, len(first.stderr.splitlines())) == (1, 1)
    assert "1 failed, 3 done" in first.stdout
    written = [tifffile.imread(f"{output}/in_{kind}_restored.ome.tif") for kind in ("tif", "npy")]
    assert_array_equal(written, [deblur(IMAGE, BLUR, iterations=1).restored] * 2)

    tifffile.imwrite("bad.tif", IMAGE)
    second = run(f"{flags} --gaussian 1.5")
    assert second.exit_code == 0
    assert "1 done, 3 already done" in second.stdout
    assert "4 failed" in run(f"{flags} --gaussian 1.6").stdout
    assert "4 done" in run(f"{flags} --gaussian 1.6 --overwrite").stdout


def test_it_runs_without_napari_or_qt():
    block = "import sys; sys.modules.update(dict.fromkeys(['napari', 'qtpy', 'magicgui', 'PyQt6']))"
    script = f"{block}; from napari_epp.cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", script, "deblur", "in.tif", "-o", "o.tif", "--disk", "2"], check=True
    )
    assert Path("o.tif").exists()


def write_described(name="two.ome.tif"):
    dye = Channel("GFP", kind="confocal", na=1.2, immersion=1.33, emission=520, pinhole=2)
    channels = (dye.with_optics("the header", excitation=488), Channel("light", kind="transmitted"))
    image = Image(np.stack([IMAGE, IMAGE]), "CYX", (0.2, 0.2), channels=channels)
    finish(save_image(Path(name), image))


def test_with_no_psf_flag_the_file_decides_and_the_command_says_how():
    write_described()
    assert "from the metadata: confocal" in run("two.ome.tif -o a.tif --iterations 1").stdout
    assert "Gaussian estimated" in run("in.tif -o b.tif --iterations 1").stdout
    assert "taken as 1.1, although" in run("two.ome.tif -o c.tif --na 1.1 --iterations 1").stdout
    dye, light = load_recipe("c.tif").psf
    assert (dye.model, dye.na, dye.pinhole, light.model) == ("confocal", 1.1, 2, "none")


def test_info_shows_values_origins_assumptions_and_sampling():
    write_described()
    result = CliRunner().invoke(app, ["info", "two.ome.tif", "in.tif"], catch_exceptions=False)
    text = " ".join(result.stdout.split())
    for words in (
        "y 0.2, x 0.2 µm [OME PhysicalSize]",
        "488 nm [the header]",
        "times the Nyquist limit",
        "(light): The light is transmitted",
        "lack the NA, the emission wavelength and the pixel size",
    ):
        assert words in text
    assert CliRunner().invoke(app, ["info", "gone.tif"]).exit_code == 1


def test_planes_become_a_stack_on_request_and_are_never_silently_2d():
    stack, blur = fluorescence((3, 24, 24), psf.gaussian([1] * 3)).image, "--gaussian 1,1,1"
    Path("planes").mkdir()
    for z, plane in enumerate(stack):
        tifffile.imwrite(f"planes/cell_{z + 9}.tif", plane)
    tifffile.imwrite("three.tif", stack, photometric="rgb", planarconfig="separate")
    assert "3D" in run(f"planes/cell_9.tif -o one.tif {blur}").stdout
    assert "If they are a z stack" in run(f"three.tif -o colours.tif {blur}").stdout
    run(f"planes --stack -o out {blur}")
    run(f"three.tif --axes zyx -o named.tif {blur}")
    written = [tifffile.imread(name) for name in ("out/planes_restored.ome.tif", "named.tif")]
    assert_array_equal(written, [deblur(stack, psf.gaussian([1] * 3)).restored] * 2)


def test_a_3d_psf_file_on_a_stack_of_one_plane_gets_a_notice():
    np.save("one.npy", IMAGE[None])
    np.save("psf.npy", psf.gaussian([1, 1, 1]))
    assert "3D" in run("one.npy --axes ZYX --psf psf.npy --exact-psf -o a.tif").stdout


def test_a_psf_file_gives_one_psf_or_one_for_each_channel():
    wide = beads((40, 40), [(20, 20)], (2, 2))
    tifffile.imwrite("rgb.tif", np.dstack([0 * BEAD, 3 * BEAD, 0 * BEAD]), photometric="rgb")
    for name, planes in {"beads.ome.tif": [BEAD, wide], "two.ome.tif": [IMAGE, IMAGE]}.items():
        tifffile.imwrite(name, np.stack(planes), metadata={"axes": "CYX"})
    assert "averaged" in run("in.tif -o a.tif --psf rgb.tif --iterations 1").stdout
    np.testing.assert_allclose(load_recipe("a.tif").psf[0].pixels, BEAD, rtol=1e-6)
    run("two.ome.tif -o b.tif --psf beads.ome.tif --iterations 1")
    assert_array_equal([model.pixels for model in load_recipe("b.tif").psf], [BEAD, wide])


def test_a_microscope_is_fitted_to_beads():
    optics = psf.Microscope("confocal", na=1.2, emission=520, effective_na=1.0)
    bead = optics.array((0.4, 0.14, 0.14))
    np.save("beads.npy", np.random.default_rng(0).poisson(np.pad(bead, 12) * 1e6 + 20))
    flags = "--microscope confocal --beads beads.npy --psf-spacing 0.4,0.14,0.14"
    result = run(f"in.tif -o a.tif {flags} {OPTICS} --iterations 1")
    assert (result.exit_code, "For the beads: The objective" in result.stdout) == (0, True)
    assert load_recipe("a.tif").psf[0].effective_na < 1.15


def test_parts_of_a_file_and_other_outputs():
    with tifffile.TiffWriter("many.ome.tif") as tiff:
        for _ in range(2):
            tiff.write(np.tile(IMAGE[:20, :20], (4, 2, 1, 1)), metadata={"axes": "TCYX"})
    flags = "--series all --times 0,2-3 --channels 1 --format imagej --uncertainty --iterations 1"
    assert "2 done" in run(f"many.ome.tif -o out --gaussian 1 {flags}").stdout
    outputs = list(Path("out").glob("*_s1_*"))
    assert len(outputs) == 2
    for path in outputs:
        with tifffile.TiffFile(path) as tiff:
            assert (tiff.is_imagej, tiff.series[0].shape) == (True, (3, 20, 20))


def test_a_console_without_unicode_gets_the_letters_spelt_out(monkeypatch):
    Path("in.tif").rename("α-tubulin.tif")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    for words in (["--help"], ["α-tubulin.tif", "-o", "out.tif", "--iterations", "1"]):
        monkeypatch.setattr(sys, "argv", ["napari-epp", "deblur", *words])
        with pytest.raises(SystemExit, match="0"):
            main()
    assert b"alpha-tubulin.tif -> " in console.buffer.getvalue()
    assert b"sigma = " in console.buffer.getvalue()


def test_the_help_needs_no_solver_and_lists_what_there_is():
    script = "import sys, napari_epp.cli; print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
    assert _command.KINDS.removesuffix(".").split(", ") == list(KIND_FIELDS)
    assert _command.DTYPES.removesuffix(".").split(", ") == list(DTYPES)


@pytest.mark.parametrize("name", ["2026.12.20/", "2026.12.20", "results.v2/"])
def test_a_folder_may_have_dots_in_its_name(name):
    assert run(f"in.tif -o {name} --gaussian 1 --iterations 1").exit_code == 0
    assert Path(name, "in_restored.ome.tif").is_file()


def test_a_skew_alone_makes_a_light_sheet():
    tifffile.imwrite("stack.tif", np.stack([IMAGE[:24, :24]] * 5), photometric="minisblack")
    optics = "--na 1 --emission 520 --spacing 0.6,0.15,0.15 --sheet-thickness 1 --skew -32"
    quick = "--no-fit-psf --iterations 1"
    assert run(f"stack.tif -o out.ome.tif {optics} {quick}").exit_code == 0
    assert load_recipe("out.ome.tif").psf[0].is_skewed
    assert "-32°" in CliRunner().invoke(app, ["info", "out.ome.tif"]).output


def test_axes_order_a_stack_that_nothing_else_does():
    for t, z in np.ndindex(2, 3):
        tifffile.imwrite(f"a_{t}_{z}.tif", IMAGE[:24, :24])
    words = f"{' '.join(map(str, Path().glob('a_*')))} --stack -o out.ome.tif --gaussian 1"
    assert "--axes TZYX" in run(words).output
    assert run(f"{words} --axes TZYX --iterations 1").exit_code == 0
    assert tifffile.imread("out.ome.tif").shape == (2, 3, 24, 24)


def test_info_goes_on_after_a_bad_file_and_says_which_way_up_rows_are():
    Path("bad.czi").write_bytes(bytes(100))
    write_dv(Path("a.dv"))
    result = CliRunner().invoke(app, ["info", "bad.czi", "a.dv"], catch_exceptions=False)
    assert result.exit_code == 1
    assert "Error: bad.czi" in result.output
    assert "upside down" in result.output


@pytest.mark.parametrize(("sigma", "verdict"), [(1.5, "Good: "), (0.2, "Check: The PSF is narrow")])
def test_the_verdict_comes_first_and_is_said_once(sigma, verdict):
    said = run(f"in.tif -o out.tif --gaussian {sigma}").output
    first, *rest = said.partition("(done)\n")[2].splitlines()
    assert first.strip().startswith(verdict)
    assert not any("narrower than a pixel" in line for line in rest)
