"""The user's choices for a sweep's figures: which columns are drawn, and with which words."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from hil.studies.series.journal import Outcomes
from hil.studies.sweep.grid import Grid
from testbed.errors import InputError, short
from testbed.experiment.keys import not_among

# A sweep figure's legend has fixed entries for the error bars and the ideal. The user's `--label`
# can replace their texts like any other.
INTERVAL, RESULT, CUT_OFF = "mean, 95% interval", "result", "the interval goes lower"
IDEAL, ESTIMATED_IDEAL = "ideal", "ideal, from the estimated channels"
_MOST_UNASKED = 6  # Without --figure, at most this many of a trial's columns are drawn.
_LONGEST_TEXT = 300  # the most characters in a label or a title


@dataclass(frozen=True)
class Choices:
    """The settings for a sweep's figures, from `--figure`, `--x`, `--label` and `--title`.

    They have no effect on the runs.
    """

    figures: Sequence[str] = ()  # the columns to draw; empty for the default ones
    x: str | None = None
    # `labels` maps a column, a varied key or a value to the user's text for it in the figures.
    labels: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None

    def label(self, text: str) -> str:
        """Give the user's label for a column, a varied key or a value, or else `text` unchanged."""
        return self.labels.get(text, text)

    @property
    def formulas(self) -> list[str]:
        """The user's texts that hold a formula between dollar signs."""
        return [text for text in (*self.labels.values(), self.title or "") if text.count("$") > 1]

    def columns(self, grid: Grid, outcomes: Outcomes) -> list[str]:
        """Give the columns to draw.

        They are those that the user named, or else the MSE, or for a sweep of sums the trial's own
        columns and the NMSE.
        """
        if self.figures:
            return list(dict.fromkeys(self.figures))
        if not grid.trial:
            return ["mse"]
        # The expected NMSE is drawn if no run knows its true NMSE. That happens with `bench.ask`,
        # whose vectors stay on the nodes.
        is_known = any(run.figures.get("nmse_db") is not None for run in outcomes.values())
        return [*grid.trial_columns[:_MOST_UNASKED], "nmse_db" if is_known else "expected_nmse_db"]

    def require_drawable_texts(self) -> None:
        """Raise InputError for a label or title that is too long, or has a bad formula."""
        for text in (*self.labels.values(), self.title or ""):
            if len(text) > _LONGEST_TEXT or not text.replace("\n", "").isprintable():
                raise InputError(
                    f"a label or a title must be at most {_LONGEST_TEXT} printable characters, "
                    f"unlike {text!r:.60}"
                )
        for text in self.formulas:
            from matplotlib.mathtext import MathTextParser  # matplotlib is slow to import.

            try:
                for line in text.splitlines():
                    MathTextParser("path").parse(line)
            except (ValueError, RecursionError) as error:
                cause = short(str(error).strip().rpartition("\n")[2])
                raise InputError(
                    f"the formula in {text!r} cannot be drawn: {cause}. For a plain dollar sign, "
                    r"write \$"
                ) from None

    def unknown_name(self, grid: Grid) -> str:
        """Give an error message if `--figure`, `--x` or `--label` names something that the sweep
        lacks, or else "".
        """
        columns = grid.figure_names()
        names = [*grid.keys, *columns]
        values = dict.fromkeys(value for point in grid.points for value in point.values)
        replaceable = [*grid.keys, *values, *columns, INTERVAL, RESULT, CUT_OFF]
        replaceable += [IDEAL, ESTIMATED_IDEAL]
        for name in self.figures:
            if name not in columns:
                return f"--figure {not_among(name, columns)}"
        if self.x is not None and self.x not in names:
            return f"--x {not_among(self.x, names)}"
        for name in self.labels:
            if name not in replaceable:
                return f"--label {not_among(name, replaceable, 'a varied key, value or column')}"
        return ""


def parse_labels(texts: Iterable[str]) -> dict[str, str]:
    """Turn texts of the form OLD=NEW into a dict."""
    labels = {}
    for text in texts:
        old, equals, new = (part.strip() for part in text.partition("="))
        if not (old and equals):
            raise InputError(f"--label {text!r}: write OLD=NEW, as 'mse=Mean squared error'")
        if old in labels:
            raise InputError(f"--label {short(old)} is given twice")
        labels[old] = new
    return labels
