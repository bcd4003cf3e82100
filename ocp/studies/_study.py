"""The outcome of a comparison or a sweep: its table, its CSV file and its plot."""

from __future__ import annotations

import csv
import io
import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp._support import InputError, captioned, inert, note, table, write_text
from ocp.design import Design
from ocp.report import PREDICTED, axes, finish
from ocp.validation import MonteCarlo, cell, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_LINES = 10  # after that the colours repeat


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One method of a comparison, or one point of a sweep.

    Attributes:
        settings: What sets it apart: the varied values, or {"method": name}.
        figures: By label, in the units that the label names. Empty if it failed.
        failure: Why there is no valid design, or None.
        design: The verified design, or None.
        result: Its Monte Carlo. A sweep keeps only the figures.
    """

    settings: Mapping[str, Any]
    figures: Mapping[str, Any] = field(default_factory=dict)
    failure: str | None = None
    design: Design | None = None
    result: MonteCarlo | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The `trials` of a comparison or a sweep, in the order asked for. Print it for a table."""

    trials: tuple[Trial, ...]
    _promised: Mapping[str, float] | None = None  # by label; only a comparison has one problem to take them from

    def column(self, name: str) -> np.ndarray:
        """A setting or a figure of every trial, NaN where there is none. The label's unit may be left out."""
        label = self._label(name)
        values = [{**trial.figures, **trial.settings}.get(label) for trial in self.trials]
        if all(value is None or isinstance(value, numbers.Real | np.bool_) for value in values):
            return np.array(values, dtype=float)
        return np.fromiter((np.nan if value is None else value for value in values), dtype=object)

    def plot(self, figure: str, *, against: str | None = None, ax: Axes | None = None) -> Axes:
        """A figure against a setting, by default the first, with a line for each value of the other settings."""
        names, label = self._setting_names(), self._label(figure)
        against = names[0] if against is None else against
        if against not in names:
            raise InputError(f"Study.plot against: expected one of {', '.join(map(repr, names))}, got {against!r}")
        x, y = self.column(against), self.column(label)
        if y.dtype == object:
            raise InputError(f"Study.plot figure: expected one that is a single number, got {figure!r}")
        ax, numeric = axes(ax), x.dtype != object
        if not numeric:
            words = [cell(trial.settings[against]) for trial in self.trials]
            ticks = list(dict.fromkeys(words))
            x = np.array([ticks.index(word) for word in words])
            ax.set_xticks(range(len(ticks)), ticks, parse_math=False)
            ax.set_xlim(-0.5, len(ticks) - 0.5)
        elif 0 < 30 * x.min() <= x.max():
            ax.set_xscale("log")
        lines: dict[str, list[int]] = {}
        for i in np.argsort(x, kind="stable").tolist():
            others = (f"{name} = {cell(self.trials[i].settings[name])}" for name in names if name != against)
            lines.setdefault(", ".join(others), []).append(i)
        lines = {name: members for name, members in lines.items() if np.isfinite(y[members]).any()}
        for name, members in lines.items():
            shown = name if len(lines) <= _MOST_NAMED_LINES else ""
            ax.plot(x[members], y[members], "o-" if numeric else "o", linewidth=1.2, label=shown or None)
        failed = x[[trial.failure is not None for trial in self.trials]]
        if len(failed):
            on_axis = ax.get_xaxis_transform()
            ax.plot(failed, 0 * failed, "x", color=PREDICTED, transform=on_axis, clip_on=False, label="no design")
        return finish(ax, against, label, legend_columns=3 if len(lines) == 1 else 1)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """One row for each trial: its settings, its figures in full precision, and any failure."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in self._rows())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_text(Path(path), text.getvalue())

    def __repr__(self) -> str:
        failed = sum(trial.failure is not None for trial in self.trials)
        return f"<Study of {len(self.trials)} trials, {failed} failed>"

    def __str__(self) -> str:
        rows, left, reasons = self._shown()
        return "\n".join(text_table(rows, left) + [""] * bool(reasons) + reasons)

    def _repr_html_(self) -> str:
        rows, left, reasons = self._shown()
        return captioned(repr(self).strip("<>"), table(rows, left=left), *map(note, reasons))

    def _shown(self) -> tuple[list[list[str]], list[int], list[str]]:
        """The table, those of its columns that hold words, and the lines below it."""
        if self._promised is None:
            rows = [[cell(value) for value in row] for row in self._rows()]
            if not any(trial.failure for trial in self.trials):
                return [row[:-1] for row in rows], [], []
            return rows, [len(rows[0]) - 1], []
        # A comparison has few trials and many figures, so its trials are the columns.
        names = [trial.settings["method"] for trial in self.trials]
        rows = [["", *names, "promised" if self._promised else ""]]
        rows.append(["design", *("failed" if trial.failure else "verified" for trial in self.trials), ""])
        for label in self._figure_labels():
            values = [trial.figures.get(label) for trial in self.trials] + [self._promised.get(label)]
            rows.append([label, *map(cell, values)])
        reasons = [f"{name}: {trial.failure}" for name, trial in zip(names, self.trials, strict=True) if trial.failure]
        return rows, [0], reasons

    def _rows(self) -> Iterator[list[Any]]:
        names, labels = self._setting_names(), self._figure_labels()
        yield [*names, *labels, "failure"]
        for trial in self.trials:
            yield [*(trial.settings[name] for name in names), *map(trial.figures.get, labels), trial.failure]

    def _setting_names(self) -> list[str]:
        return list(self.trials[0].settings)

    def _figure_labels(self) -> list[str]:
        """Those of all trials; one that earlier trials lack follows the label that it follows in its own."""
        labels: list[str] = []
        for own in dict.fromkeys(tuple(trial.figures) for trial in self.trials):
            for i, label in enumerate(own):
                if label not in labels:
                    labels.insert(labels.index(own[i - 1]) + 1 if i else 0, label)
        return labels

    def _label(self, name: str) -> str:
        labels = self._setting_names() + self._figure_labels()
        matches = [name] if name in labels else [label for label in labels if label.startswith(f"{name} [")]
        if len(matches) != 1:
            raise InputError(f"Study: expected one of {', '.join(map(repr, labels))}, got {name!r}")
        return matches[0]
