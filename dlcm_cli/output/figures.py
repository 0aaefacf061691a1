"""The report's figures, sized and styled for a journal column."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, rows_of, scramble
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.estimation.results import Z_95
from dlcm_cli.output.plotting import Picture, colour, dashes, legend, picture
from dlcm_cli.output.sheet import figure, percent, printable

# isort: split
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

_PEOPLE_SHOWN, _OCCASIONS_SHOWN, _VALUES_SHOWN = 30, 150, 40


def draw_figures(fitted: Fitted) -> Iterator[Picture]:
    record = fitted.record
    several = len(record.class_shares) > 1
    plans: list[tuple[str, Callable[[Axes, Fitted], str], float, object]] = [
        ("occasions", _occasions, 3.2, True),
        (
            "derived",
            _derived,
            0.8 + 0.32 * min(len(record.derived), _VALUES_SHOWN),
            any(v.estimate is not None for v in record.derived.values()),
        ),
        ("profile", _profile, 3.2, len(record.decay_grid) > 1),
        ("transitions", _transitions, 1.5 + 0.5 * len(record.class_shares), record.mean_transition),
        ("class_shares", _class_shares, 3.2, several),
        ("class_paths", _class_paths, 1.2 + 0.12 * min(record.n_people, _PEOPLE_SHOWN), several),
    ]
    for name, draw, height, applies in plans:
        if applies:
            yield picture(name, height, partial(_on_axes, draw, fitted))


def _on_axes(draw: Callable[[Axes, Fitted], str], fitted: Fitted, canvas: Figure) -> str:
    return draw(canvas.subplots(), fitted)


def _occasions(axes: Axes, fitted: Fitted) -> str:
    sample = fitted.sample
    groups = {
        "Before screening": sample.lengths_as_read,
        "Removed for rarely switching": sample.panel.rare_switchers,
        "After screening": sample.panel.lengths,
        "Modelled occasions only": np.diff(sample.starts),
    }
    shown = {name: lengths for name, lengths in groups.items() if lengths is not None and len(lengths)}
    grid = np.linspace(0, 1.1 * sample.lengths_as_read.max() + 2, 300)
    lines = []
    for i, lengths in enumerate(shown.values()):
        lines += axes.plot(grid, _density(lengths, grid), color=colour(i), linestyle=dashes(i), linewidth=1.4)
    legend(axes.figure, lines, [f"{name} (n = {len(lengths):,})" for name, lengths in shown.items()], 2)
    axes.set(xlabel="Occasions per person", ylabel="Density", xlim=(0, grid[-1]), ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return "Occasions per person before and after screening, as kernel densities."


def _density(lengths: Ints, grid: Floats) -> Floats:
    """A Gaussian kernel with Silverman's bandwidth, but no narrower than whole numbers or the grid can show."""
    values, counts = np.unique(lengths, return_counts=True)
    width = max(0.9 * lengths.std() * len(lengths) ** -0.2, 0.7, grid[1])
    bumps = np.exp(-(((grid[:, None] - values) / width) ** 2) / 2)
    return np.asarray(bumps @ counts / (len(lengths) * width * np.sqrt(2 * np.pi)))


def _derived(axes: Axes, fitted: Fitted) -> str:
    values = [(name, v) for name, v in fitted.record.derived.items() if v.estimate is not None][:_VALUES_SHOWN]
    for y, (_, value) in enumerate(values):
        axes.plot(np.array([value.low, value.high], float), [y, y], color=colour(0), linewidth=1.4)
        axes.plot(np.array([value.estimate]), [y], "o", color=colour(0), markersize=5)
        interval = "" if value.low is None else f"  [{figure(value.low)}, {figure(value.high)}]"
        axes.text(
            1.02, y, figure(value.estimate) + interval, transform=axes.get_yaxis_transform(), va="center", fontsize=8
        )
    axes.set_yticks(range(len(values)), [printable(name) for name, _ in values])
    axes.set(xlabel="Estimate and 95% interval", ylim=(len(values) - 0.4, -0.6))
    axes.grid(axis="x", color="0.9")
    axes.tick_params(axis="y", length=0)
    return "Derived values, with 95% delta-method intervals from the Hessian covariance."


def _profile(axes: Axes, fitted: Fitted) -> str:
    record = fitted.record
    grid = record.decay_grid
    lengths = list(dict.fromkeys(point.memory_length for point in grid))
    if len(lengths) == len(grid):
        axes.plot(np.array([point.loglik for point in grid], float), "o-", color=colour(0), markersize=4)
        axes.set_xticks(range(len(lengths)), map(str, lengths))
        axes.set(xlabel="Memory length", ylabel="Log-likelihood")
        return "The maximised log-likelihood at each memory length."
    handles, labels = [], [f"Memory length {length}" for length in lengths]
    for i, length in enumerate(lengths):
        points = np.array([(point.decay, point.loglik) for point in grid if point.memory_length == length], float)
        handles += axes.plot(*points.T, marker="osD^v"[i % 5], markersize=3.5, color=colour(i), linewidth=1.2)
    if record.decay_interval:
        handles.append(
            axes.axhline(record.decay_interval.peak_loglik - Z_95**2 / 2, color="0.4", linestyle="--", linewidth=0.9)
        )
        labels.append("95% likelihood-ratio limit")
        axes.plot(record.memory.value, record.loglik, "o", markersize=9, markerfacecolor="none", color="black")
    legend(axes.figure, handles, labels, 3)
    axes.set(xlabel="Memory decay \u03bc", ylabel="Log-likelihood")
    return "The maximised log-likelihood at each memory decay." + " The best is circled." * bool(record.decay_interval)


def _transitions(axes: Axes, fitted: Fitted) -> str:
    moves = fitted.record.mean_transition or {}
    matrix, names = (np.array([list(row.values()) for row in moves.values()], float), list(map(printable, moves)))
    axes.pcolormesh(matrix, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=2)
    for (r, s), share in np.ndenumerate(matrix):
        axes.text(s + 0.5, r + 0.5, percent(share), ha="center", va="center", color="white" if share > 0.6 else "black")
    centres = np.arange(len(names)) + 0.5
    axes.set_xticks(centres, names, rotation=45 * (len(names) > 4))
    axes.set_yticks(centres, names)
    axes.set(xlabel="Class on this occasion", ylabel="Class on the occasion before", aspect=0.65, frame_on=False)
    axes.invert_yaxis()
    axes.tick_params(length=0)
    return "The mean transition matrix: the expected share of moves out of each class that go to each class."


def _class_shares(axes: Axes, fitted: Fitted) -> str:
    sample, names = fitted.sample, list(fitted.record.class_shares)
    occasion = sample.panel.occasion[sample.rows] + 1
    counts = np.bincount(occasion)
    least = min(30, counts.max())
    shown = np.flatnonzero(counts >= least)
    lines = []
    for k, gamma in enumerate(fitted.posterior.gamma):
        shares = np.bincount(occasion, gamma)[shown] / counts[shown]
        lines += axes.plot(
            shown, shares, color=colour(k), linestyle=dashes(k), marker="o" * (len(shown) < 15), markersize=3
        )
    legend(axes.figure, lines, names)
    axes.set(xlabel="Occasion, counting the warm-up", ylabel="Mean class probability", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return f"Class shares over occasions, where at least {least} people are modelled."


def _class_paths(axes: Axes, fitted: Fitted) -> str:
    sample, names = fitted.sample, list(fitted.record.class_shares)
    panel = sample.panel
    people = np.argsort(scramble(panel.keys, 0))[:_PEOPLE_SHOWN]
    people = people[np.argsort(-panel.lengths[people], kind="stable")]
    states = np.full(panel.n_rows, len(names))
    states[sample.rows] = fitted.path
    lengths = np.minimum(panel.lengths[people], _OCCASIONS_SHOWN)
    rows = rows_of(panel.starts[people], lengths)
    cell = np.repeat(np.arange(len(people)), lengths), panel.occasion[rows]
    grid = np.full((len(people), lengths.max()), np.nan)
    grid[cell] = states[rows]
    colours = [*map(colour, range(len(names))), "#DDDDDD"]
    edges = np.arange(grid.shape[1] + 1) + 0.5, np.arange(len(people) + 1) + 0.5
    axes.pcolormesh(*edges, grid, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(names) + 0.5)
    axes.hlines(edges[1], 0.5, grid.shape[1] + 0.5, color="white", linewidth=1.5)
    switched = panel.switched[rows]
    marks = axes.plot(
        cell[1][switched] + 1,
        cell[0][switched] + 1,
        "o",
        markersize=2.5,
        color="black",
        markeredgecolor="white",
        markeredgewidth=0.4,
    )
    handles = [*(Patch(color=shade) for shade in colours[: len(names) + bool(sample.warmup.any())]), *marks]
    legend(axes.figure, handles, [*names, *["warm-up"] * bool(sample.warmup.any()), "changed choice"])
    axes.set(xlabel="Occasion", ylabel="People, one to a row", yticks=[], ylim=(len(people) + 0.5, 0.5))
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    cut = f", over their first {_OCCASIONS_SHOWN} occasions" * bool(panel.lengths[people].max() > _OCCASIONS_SHOWN)
    return f"Viterbi class paths of {len(people)} people picked at random{cut}."
