import io
import json
import re
import shlex
import shutil
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import scipy.stats
from matplotlib.image import imread
from sweeps import SMALL, STORED, rows, solved

import torchfsim as fs
from torchfsim.model.scenario import geometry
from torchfsim.runs.reporting import pictures

pytestmark = pytest.mark.filterwarnings("ignore:the run holds results of")
STUDY = """
[sweep]
title = "From the file"
x = "system.power_dbm"
x_label = "Power"
rename = { ZF = "Zero forcing", "K = 1" = "One user" }
[grid]
system.users = [1, 2]
system.power_dbm = [0, 30]
kind = [
    { label = "MRT", panel = "Left", solver.method = "mrt" },
    { label = "MMSE", panel = "Right", solver.method = "mmse" },
    { label = "ZF", solver.method = "zf" },
]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return solved(tmp_path_factory.mktemp("study"), STUDY)


def lines(axes):
    return {line.get_gid(): line for line in axes.get_lines() if line.get_gid()}


def shown(figure):
    """The text that a reader sees. An SVG has maths in separate pieces."""
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream, format="svg")
    texts = ElementTree.fromstring(stream.getvalue()).iterfind(".//{*}text")
    return ["".join(part.strip() for part in text.itertext()) for text in texts]


def test_a_redrawn_sweep_is_the_sweeps_own_figure(study, cli):
    shutil.copytree(study, "moved", ignore=shutil.ignore_patterns("figure.*"))
    assert cli("plot", "moved")[::2] == (0, "")
    np.testing.assert_array_equal(imread("moved/figure.png"), imread(study / "figure.png"))


def test_options_win_over_the_file_and_the_curves_are_the_tables(study):
    options = {"y_label": "R", "y_limits": (0.01, None), "y_scale": "log", "x_limits": (-5, 40)}
    figure = fs.plot(study, columns=2, height=3, rename={"Left": "West"}, **options)
    left, right = figure.axes
    assert {"From the file", "Power", "R", "(a) West", "(b) Right"} <= set(shown(figure))
    assert tuple(figure.get_size_inches()) == (7.16, 3)
    assert left.bbox.x1 < right.bbox.x0 and left.bbox.y0 == right.bbox.y0
    assert (right.get_yscale(), right.get_ylim()[0], right.get_xlim()) == ("log", 0.01, (-5, 40))
    table = [row for row in rows(study / "summary.csv") if row["system.users"] == "1"]
    one, other = (lines(axes)["One user, Zero forcing"] for axes in figure.axes)
    assert list(one.get_ydata()) == [float(row["mean"]) for row in table if row["kind"] == "ZF"]
    assert (one.get_color(), one.get_marker()) == (other.get_color(), other.get_marker())


def test_another_x_leaves_the_old_ones_label_behind(study):
    axes = fs.plot(study, x="system.users").axes[0]
    assert axes.get_xlabel() == "Users" and "power = 30 dBm, Zero forcing" in lines(axes)


def test_text_stays_text_unless_maths_is_asked_for(study):
    odd = r"$x^$ \$ <b>"
    texts = shown(fs.plot(study, title=odd, y_label=r"$\alpha$", rename={"K = 1, ZF": f"_{odd}"}))
    assert {odd, f"_{odd}", r"$\alpha$"} <= set(texts)
    assert {"α", "$5"} <= set(shown(fs.plot(study, y_label=r"$\alpha$", title=r"\$5", maths=True)))
    with pytest.warns(fs.FsimWarning, match="fonts lack 中"):
        fs.plot(study, title="中")


def test_long_text_stays_on_the_page(study):
    long = r"a name that goes on $\sum_k R_k + 1$ and on, far beyond the width of one column"
    texts = {"title": long, "x_label": long, "y_label": long, "rename": {"ZF": long, "Left": long}}
    figure = fs.plot(study, maths=True, **texts)
    figure.draw_without_rendering()
    boxes = [axes.get_tightbbox() for axes in figure.axes] + [figure.texts[0].get_window_extent()]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not boxes[0].overlaps(boxes[1]) and not boxes[0].overlaps(boxes[2])


def test_a_returned_figure_keeps_its_fonts_and_shows_in_a_notebook():
    before = dict(matplotlib.rcParams)
    figure = fs.plot(STORED / "run-2", "cdf")
    figure.savefig("mine.pdf")
    pdf = Path("mine.pdf").read_bytes()
    assert b"/Type3" not in pdf and b"STIXGeneral" in pdf
    assert figure._repr_png_().startswith(b"\x89PNG") and dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--maths", "--title", r"$\bad$"], r"bad maths in '$\bad$': Unknown symbol: \bad"),
        (["--maths", "--title", "$x^$"], "check each brace"),
        (["--maths", "--rename", "ZF", "$x"], "is not closed"),
        (["--maths", "--x-label", "$\theta$"], "single quotes"),
        (["--rename", "zf", "x"], "cannot rename 'zf': the figure has"),
        (["--y-limits", "3", "-1"], "must rise"),
        (["--y-limits", "low", "1"], "two finite numbers"),
        (["--y-limits", "900", "auto"], "nothing to show"),
        (["--y-limits", "0", "1", "--y-scale", "log"], "above 0"),
        (["--height", "1"], "leaves no room"),
        (["--width", "2", "--columns", "2"], "fewer columns"),
        (["--x", "kind"], "cannot name a panel"),
        (["--drop", "1"], "is a sweep"),
        (["--out", "figure.doc"], "must end in"),
    ],
)
def test_a_bad_option_gets_one_line_and_the_figure_stays(study, refused, flags, cause):
    before = (study / "figure.pdf").read_bytes()
    assert cause in refused("plot", study, *flags)
    assert (study / "figure.pdf").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("maths = true\ntitle = '$\\bad$'", "bad maths"),
        ("rename = { a = 'b' }", "cannot rename"),
        ("x_scale = 'log'", "needs numbers"),
        ("width = -1", "sweep.width"),
    ],
)
def test_a_bad_figure_is_refused_before_the_first_point(refused, line, cause):
    Path("s.toml").write_text(f"[sweep]\n{line}\n[grid]\nsolver.method = ['zf', 'mrt']")
    assert cause in refused("sweep", "s.toml", "--out", "out") and not Path("out").exists()


def test_a_log_scale_says_what_it_leaves_out(study):
    with pytest.warns(fs.FsimWarning, match="leaves out 8 of the figure's points"):
        fs.plot(study, x_scale="log")


def test_bars_sit_on_convergence_curves_and_a_new_title_needs_no_new_folder(tmp_path):
    text = "solver.iterations = 9\n[sweep]\nx = 'iteration'\n[grid]\nsolver.method = ['ga', 'pso']"
    out = solved(tmp_path, text)
    stamps = [path.stat().st_mtime_ns for path in sorted(out.glob("points/*/chunks/*"))]
    axes = fs.plot(solved(tmp_path, text.replace("[sweep]", "[sweep]\ntitle = 'New'"))).axes[0]
    assert axes.get_title() == "New"
    assert stamps == [path.stat().st_mtime_ns for path in sorted(out.glob("points/*/chunks/*"))]
    for point, bars in zip(rows(out / "summary.csv"), axes.containers, strict=True):
        history = fs.load_run(out / point["folder"])[1].history.numpy()
        segments = bars.lines[2][0].get_segments()
        assert len(segments) > 3 and segments[-1][0, 0] == 9
        for (step, low), (_, high) in segments:
            expected = scipy.stats.ttest_1samp(history[:, int(step)], 0).confidence_interval()
            assert step == int(step) and (low, high) == pytest.approx(expected)


@pytest.mark.parametrize("sample", ["sweep-1", "min-power-sweep-1"])
def test_a_stored_sweep_is_redrawn(cli, sample):
    shutil.copytree(STORED / sample, "old")
    code, _, err = cli("plot", "old")
    assert code == 0 and "did not record" in err and Path("old/figure.pdf").exists()
    assert Path("old/sweep.json").read_bytes() == (STORED / sample / "sweep.json").read_bytes()
    means = [float(row.get("objective_mean", row["mean"])) for row in rows("old/summary.csv")]
    with pytest.warns(fs.FsimWarning, match="did not record"):
        assert fs.plot("old").axes[0].get_lines()[0].get_ydata() == pytest.approx(means)


def test_an_older_folder_gives_its_x_away_and_a_broken_one_is_refused(study, refused):
    shutil.copytree(study, "old")
    manifest = json.loads(Path("old/sweep.json").read_text())
    Path("old/sweep.json").write_text(
        json.dumps({"format_version": 1, "points": manifest["points"]})
    )
    with pytest.warns(fs.FsimWarning, match="did not record"):
        assert fs.plot("old").axes[0].get_xlabel() == "Transmit power (dBm)"
    next(Path("old").glob("points/*/chunks/*")).unlink()
    with pytest.raises(fs.InputError, match="repeat the 'torchfsim sweep' command"):
        fs.sweep_table("old")
    manifest["points"].popitem()
    Path("old/sweep.json").write_text(json.dumps(manifest))
    assert "is damaged" in refused("plot", "old")
    assert "such as old" in refused("plot", ".")


def test_a_runs_figures_take_options_and_the_layout_explains_its_marks(cli, refused):
    Path("c.toml").write_text(SMALL.replace("2 }", "2, width_m = 0.012 }"))
    cli("solve", "c.toml", "--solver.method", "zf", "--out", "run")
    texts = set(shown(fs.plot("run", "layout", drop=1, rename={"Layer 2": "Output"})))
    assert {"(a) Layer 1", "(b) Output", "Phase (rad)", "Edge of the surface"} <= texts
    assert {"Atom", "Antenna"} <= {text.partition(",")[0] for text in texts}
    curve = lines(fs.plot("run", "cdf", y_scale="log").axes[0])["Sum"]
    assert list(curve.get_xdata()) == sorted(fs.load_run("run")[1].sum_rate.tolist())
    assert list(curve.get_ydata()) == [0.2, 0.4, 0.6, 0.8, 1]
    assert "add --kind" in refused("plot", "run", "--x-label", "x")
    assert cli("plot", "run", "--kind", "beams", "--width", 3, "--height", 2)[0] == 0
    assert imread("run/plots/beams.png").shape[:2] == (600, 900)


@pytest.mark.parametrize("layout", ["compact", "spread"])
def test_a_tensorboard_picture_has_a_true_scale_and_the_colour_of_each_phase(layout):
    config, phases = fs.Config(channel={"link": "far"}), np.linspace(0, 6, 108).reshape(3, 36)
    points = geometry.grid(config, layout)
    reach = abs(points).max() + 0.5
    picture = pictures.layer_picture(config, points[None], phases, 1, reach)
    length, pixels = pictures.scale_bar(reach)
    for (x, _, z), phase in zip(points[1] * pixels / length, phases[1], strict=True):
        centre = int(pictures.SIDE / 2 + x), int(pictures.SIDE / 2 - z)
        assert picture.getpixel(centre) == pictures.colour(phase)


def test_the_layers_of_a_layout_keep_their_text_apart():
    fs.run(fs.Config(solver={"method": "zf"}, run={"drops": 1}), "run")
    figure = fs.plot("run", "layout", width=3.5)
    figure.draw_without_rendering()
    first, _, below = (axes.get_tightbbox() for axes in figure.axes[:3])
    assert first.x0 >= 0 and first.y0 >= below.y1


def test_the_manuals_examples_work(cli):
    page = (Path(__file__).parents[2] / "docs/sweeps.md").read_text(encoding="utf-8")

    def blocks(language):
        return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)

    Path("study.toml").write_text(blocks("toml")[-1], encoding="utf-8")
    assert (
        cli("sweep", "study.toml", "--solver.method", "zf", "--drops", 2, "--out", "runs/study")[0]
        == 0
    )
    for command in blocks("sh"):
        if command.startswith("torchfsim plot runs/study"):
            assert cli(*shlex.split(command.replace("\\\n", ""))[1:])[0] == 0
    for code in blocks("python"):
        if "pandas" not in code:
            exec(code, {"fs": fs})
    assert Path("rate.pdf").exists() and Path("marked.pdf").exists()


def test_a_run_without_a_surface_has_no_figure_of_atoms(cli, refused):
    np.savez("direct.npz", direct=np.random.default_rng(0).normal(size=(3, 2, 2)) * 1e-4 + 0j)
    flags = ["--system.users", 2, "--system.antennas", 2, "--solver.method", "zf"]
    assert cli("solve", "--channels", "direct.npz", *flags, "--out", "run")[0] == 0
    assert cli("plot", "run")[0] == 0
    assert {path.stem for path in Path("run/plots").iterdir()} == {"convergence", "cdf"}
    assert "has no surface" in refused("plot", "run", "--kind", "layout")


@pytest.mark.parametrize("x", ["system.sinr_target_db", "iteration"])
def test_each_point_that_leaves_drops_out_is_marked_with_their_share(x):
    text = (Path(__file__).parents[1] / "stored/min-power-sweep-1.toml").read_text()
    Path("s.toml").write_text(text.replace("[10, 37]", "[10, 34, 90]").replace("= 3\n", "= 8\n"))
    rows = fs.sweep("s.toml", "sweep")
    shares = [100 * row["outages"] / 8 for row in rows]
    (axes,) = fs.plot("sweep", x=x).axes
    assert shares[0] == 0 < shares[1] < shares[2] == 100
    assert [text.get_text() for text in axes.texts] == [f"{shares[1]:.2g}%", "100%"]
    (boxes,) = (line for line in axes.lines if line.get_gid() == "Share of drops left out")
    assert boxes.get_ydata()[0] == pytest.approx(rows[1]["objective_mean"])
