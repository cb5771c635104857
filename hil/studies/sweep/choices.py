"""The user's choices for a sweep's figures: which columns are drawn, and with which words."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from hil.studies.series.journal import Outcomes
from hil.studies.sweep.grid import Grid
from testbed.errors import InputError, short
from testbed.experiment.keys import not_among

# The legend's fixed entries. The user's labels may replace these texts too.
INTERVAL, RESULT, CUT_OFF = "mean, 95% interval", "result", "the interval goes lower"
IDEAL, ESTIMATED_IDEAL = "ideal", "ideal, from the estimated channels"
_MOST_UNASKED = 6  # the most trial columns that get a figure when the user names none
_LONGEST_TEXT = 300  # the most characters in a label or a title


@dataclass(frozen=True)
class Choices:
    """What `--figure`, `--x`, `--label` and `--title` ask for. None of it changes a run."""

    figures: Sequence[str] = ()  # the columns to draw; none means the usual ones
    x: str | None = None
    # The user's words for the figures, keyed by the column, key or value that they replace.
    labels: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None

    def label(self, text: str) -> str:
        """Give the words to show for a column, a varied key or a value."""
        return self.labels.get(text, text)

    @property
    def formulas(self) -> list[str]:
        """The user's texts that hold a formula between dollar signs."""
        return [text for text in (*self.labels.values(), self.title or "") if text.count("$") > 1]

    def columns(self, grid: Grid, outcomes: Outcomes) -> list[str]:
        """Give the columns to draw: the user's, or else the MSE, or a trial's numbers and NMSE."""
        if self.figures:
            return list(dict.fromkeys(self.figures))
        if not grid.trial:
            return ["mse"]
        # The true error of `bench.ask` is not known, as the vectors stay on the nodes.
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
        """Say which of the user's names the sweep does not have, or give "" if it has them all."""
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
