"""The forest plot: one row per coefficient, one interval per form, and their figures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cmlekit.errors import CMLEError, require_choice
from cmlekit.estimate.rows import Array
from cmlekit.label.datasets import BASELINE
from cmlekit.show import style
from cmlekit.show.sheet import display_width
from cmlekit.show.wording import Wording

# Inches. A page leaves room for a caption.
WIDTH, PAGE, LINE, LEAST_LINE = 7.2, 9.6, 0.23, 0.115
FEW, MOST = 6, 200
# On a common axis, an interval narrower than this share of it is hard to read.
READABLE = 0.03


class Forest:
    """The vertical unit is one line of text."""

    def __init__(
        self,
        fits: Mapping[str, xr.Dataset],
        wording: Wording,
        parameters: Sequence[str] | None,
        alpha: float,
        scale: str,
        journal: bool,
    ) -> None:
        require_choice("scale", scale, ("auto", "common", "separate"))
        self.fits, self.wording, self.alpha, self.attrs = fits, wording, alpha, wording.fit.attrs
        self.journal = journal or "quantity" in self.attrs or wording.fit.sizes["parameter"] > FEW
        self.names = names = wording.names(parameters, intercept=not self.journal)
        if len(names) > MOST:
            raise CMLEError(
                f"A forest plot of {len(names)} coefficients cannot be read, and the limit is "
                f"{MOST}. Choose some with parameters=."
            )
        # (parameter, form, [lower, estimate, upper])
        self.ends = np.stack([wording.intervals(fit, names, alpha) for fit in fits.values()], 1)
        if wording.ratios and np.abs(self.ends).max() > 600:
            raise CMLEError(
                "A ratio is too large to draw. Give it a unit with per=, or choose parameters."
            )
        hidden = np.ptp(self.ends[:, 0], axis=1).min() < READABLE * np.ptp(np.append(self.ends, 0))
        self.separate = scale == "separate" or (scale == "auto" and hidden and not self.journal)
        self.lines = wording.lines(names)
        self.stacked = len(fits) > 2 or not self.journal
        self._lay_out(30)
        if self.line < 0.16:
            self._lay_out(44)

    def _lay_out(self, label_width: int) -> None:
        count, self.labels, heights = len(self.fits), [], []
        for label, name, nested in self.lines:
            wrapped = style.wrap(label, label_width - 3 * nested).split("\n")
            self.labels.append("\n".join("   " * nested + part for part in wrapped))
            marks = count * 0.75 + 0.5 if self.stacked and name else 1
            heights.append(
                max(marks, 0.8 * len(wrapped) + 0.2) + 1.1 * bool(self.separate and name)
            )
        self.edges = np.cumsum([0, *heights])
        self.middles = self.edges[:-1] + (np.array(heights) - 1.1 * self.separate) / 2
        named = [index for index, line in enumerate(self.lines) if line.name]
        steps = (np.arange(count) - (count - 1) / 2) * (0.75 if self.stacked else 0.36)
        self.rows = self.middles[named][:, None] + steps
        labels, columns = self._legend_labels()
        self.margin = 0.95 + 0.2 * -(-len(labels) // columns) * style.line_count(labels)
        least = 0.2 if self.separate else LEAST_LINE
        self.line = float(np.clip((PAGE - self.margin) / self.edges[-1], least, LINE))
        # Points. Text fills no more than the pitch of its lines.
        self.font = (
            min(9.0, self.line * 72 * 0.66) if label_width < 40 else min(7.0, self.line * 48)
        )

    @property
    def size(self) -> tuple[float, float]:
        return WIDTH, self.margin + max(self.line * self.edges[-1], 0.6)

    def draw(self, ax: Axes | None) -> Axes:
        ax = style.subplots(*self.size) if ax is None else ax
        ax.set_ylim(self.edges[-1], 0)
        ax.spines[["top", "right", "left"]].set_visible(False)
        self._label_rows(ax)
        ratios = self.wording.ratios
        if self.separate:
            ax.set_xticks([])
            ax.spines["bottom"].set_visible(False)
            for group, ends in zip(self.rows, self.ends, strict=True):
                _draw_intervals(_panel(ax, group), group[None], ends[None], ratios, False, 4)
        else:
            starts = [i for i, line in enumerate(self.lines) if not line.nested] + [len(self.lines)]
            for top, bottom in zip(starts[::2], starts[1::2], strict=False):
                ax.axhspan(*self.edges[[top, bottom]], color="0.5", alpha=0.08, linewidth=0)
            null = not self.attrs.get("levels_only")
            _draw_intervals(ax, self.rows, self.ends, ratios, null, 19 * self.line)
        ax.tick_params(axis="x", labelsize=8)
        where = f"\nin {self.attrs['population']}" if "population" in self.attrs else ""
        ax.set_xlabel(
            f"{self.wording.quantity} with {100 * (1 - self.alpha):.10g}% interval{where}",
            labelpad=20 if self.separate else 4,
            fontsize=9,
            **style.literal(),
        )
        self._columns(ax)
        self._legend(ax)
        return style.mark_synthetic(ax, self.attrs["synthetic"])

    def _label_rows(self, ax: Axes) -> None:
        """Flush left, so that levels are indented under their variable."""
        style.label_rows(ax, list(self.middles), self.labels, ha="left", fontsize=self.font)
        texts = ax.get_yticklabels()
        widest = max(text.get_window_extent().width for text in texts) * 72 / ax.figure.dpi
        ax.tick_params(axis="y", pad=widest + 8)

    def _columns(self, ax: Axes) -> None:
        """To the right of the axis, each as a heading and its (height, text) cells."""
        wording, columns = self.wording, []
        figures = np.array([[wording.text(each, own[0]) for each in own] for own in self.ends])
        references = [
            (middle, wording.reference)
            for middle, line in zip(self.middles, self.lines, strict=True)
            if line.nested and not line.name
        ]
        if not self.journal:
            gains = [f["relative_efficiency"].sel(parameter=self.names) for f in self.fits.values()]
            texts = [f"{v:.2f}" if v < 1000 else ">999" for v in np.array(gains).T.flat]
            columns.append(("Rel. eff.", list(zip(self.rows.flat, texts, strict=True))))
        heading = f"Estimate ({100 * (1 - self.alpha):.10g}% CI)"
        if self.stacked:
            columns.append(
                (heading, [*zip(self.rows.flat, figures.flat, strict=True), *references])
            )
        else:
            for (form, fit), own in zip(self.fits.items(), figures.T, strict=True):
                title = style.wrap(wording.form(form, fit), 18) if len(self.fits) > 1 else heading
                columns.append(
                    (title, [*zip(self.rows.mean(axis=1), own, strict=True), *references])
                )
        place: Callable[..., object] = partial(
            ax.annotate,
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            ha="right",
            fontsize=(font := min(self.font, 8)),
            **style.literal(),
        )
        right = 0.0
        for title, cells in columns:
            widest = max(map(display_width, [*title.split("\n"), *(text for _, text in cells)]))
            right += font * (0.58 * widest + 1)
            for height, text in cells:
                place(text, (1, height), xytext=(right, 0), va="center")
            place(title, (1, 0), xytext=(right, 2), va="bottom", weight="bold")

    def _legend_labels(self) -> tuple[list[str], int]:
        fits = self.fits
        labels = [
            style.wrap(self.wording.form(form, fit) + " †" * bool(fit.attrs["cautions"]), 52)
            for form, fit in fits.items()
        ]
        if any(fit.attrs["cautions"] for fit in fits.values()):
            labels.append("† fitted with a warning")
        widest = max(display_width(line) for label in labels for line in label.split("\n"))
        return labels, max(1, min(4, (66 if self.journal else 56) // (widest + 5)))

    def _legend(self, ax: Axes) -> None:
        labels, columns = self._legend_labels()
        if labels == [BASELINE]:
            return
        count = len(self.fits)
        handles = [Line2D([], [], markersize=5, **style.series_style(i)) for i in range(count)]
        handles += [Line2D([], [], linestyle="")] * (len(labels) - count)
        style.literal_legend(
            ax,
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(0.98, 1),
            ncols=columns,
            fontsize=8,
            columnspacing=1.2,
            borderaxespad=0.2,
        )


def _panel(ax: Axes, rows: Array) -> Axes:
    """A row group's own horizontal scale."""
    top, bottom = rows[0] - 0.55, rows[-1] + 0.55
    panel = ax.inset_axes((0, top, 1, bottom - top), transform=ax.get_yaxis_transform())
    panel.set(ylim=(bottom, top), yticks=[], facecolor=(0.5, 0.5, 0.5, 0.08))
    panel.spines[["top", "right", "left"]].set_visible(False)
    panel.tick_params(labelsize=7, length=2, pad=1.5)
    return panel


def _draw_intervals(
    ax: Axes, rows: Array, ends: Array, exponentiate: bool, show_null: bool, marker: float
) -> None:
    reach = np.append(ends, 0) if show_null else ends
    limits = np.array([reach.min(), reach.max()]) + 0.05 * np.ptp(reach) * np.array([-1, 1])
    shown = np.exp if exponentiate else np.asarray
    if exponentiate:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(_ratio_ticks(np.ptp(limits)))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    # No offset or multiplier in a corner, where the next row group would hide it.
    ax.xaxis.set_major_formatter(lambda x, _: f"{x:.10g}".replace("-", "−"))
    if not exponentiate:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    ax.axvline(float(shown(0.0)), color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    for form in range(rows.shape[1]):
        lower, estimate, upper = shown(ends[:, form]).T
        look = style.series_style(form)
        ax.hlines(rows[:, form], lower, upper, color=look["color"], linewidth=marker / 3.5)
        ax.plot(estimate, rows[:, form], linestyle="", markersize=marker, **look)
    ax.set_xlim(*shown(limits))


def _ratio_ticks(log_range: float) -> ticker.Locator:
    if log_range < 1.6:
        return ticker.MaxNLocator(4, steps=[1, 2, 5, 10])
    return ticker.LogLocator(subs=(1, 2, 5) if log_range < 4.5 else (1,), numticks=6)
