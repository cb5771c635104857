"""Parses a table's time column in each format that could be meant, and keeps the best result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.inputs import stamps
from testbed.inputs.align import Steps, line_up
from testbed.inputs.choices import NONE
from testbed.inputs.columns import Columns, Rows
from testbed.inputs.index import epoch_seconds
from testbed.inputs.text import shown

# A way to parse the time column is rejected if it loses over this share of the readings.
_MOST_LOST = 0.05
# A guessed time format is rejected if it leaves over this share of the steps empty.
_MOST_EMPTY = 0.5


class Clock(NamedTuple):
    """The times that result from one way of parsing a table's time column."""

    times: Real  # [rows]: each row's time, or NaN if it has none
    seconds: float | None  # the seconds in one unit of `times`, if that is known
    form: str | None  # the times' strptime format, if it was chosen among several
    is_guess: bool  # whether the time column could also be parsed in another way
    rivals: tuple[str, ...] = ()  # other date formats that fit, and only shift all the dates


class Timing(NamedTuple):
    """The steps on which a table's rows fall if its time column is parsed in one way (`clock`),
    with counts of the readings that are lost that way.
    """

    clock: Clock
    groups: list[Rows]  # each sensor's rows that have a time, oldest first
    steps: Steps | None  # None if the times fit no steps; the rows are then taken in file order
    readings: int
    untimed: int  # the number of readings whose row has no readable time
    doubled: int  # the number of readings that fall on a step where their sensor has one already
    empty: float  # the share of the steps that have no row
    # `often_empty` is the share of steps that have no row, not counting the longest gap, which an
    # outage or one wrong date may explain.
    often_empty: float
    is_ordered: bool

    @property
    def loses_rows(self) -> bool:
        """Whether too many readings are lost, because they have no readable time or fall on a step
        that already has a reading.
        """
        return self.untimed + self.doubled > max(_MOST_LOST * self.readings, 2)

    @property
    def is_sound(self) -> bool:
        """Whether this parsing of the time column is acceptable: it loses few readings and, if its
        format is a guess, leaves few steps empty.
        """
        return not self.loses_rows and not (self.clock.is_guess and self.often_empty > _MOST_EMPTY)

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """A sort key that puts the most plausible parsing of the time column first."""
        is_uneven = self.steps is None or not self.steps.is_even
        cost = (self.untimed + self.doubled) / max(self.readings, 1) + self.empty + is_uneven
        return self.loses_rows, not self.is_ordered, not self.is_sound, cost


def timings(columns: Columns, groups: list[Rows], filled: NDArray[np.bool_]) -> list[Timing]:
    """Parse the time column in each possible way, and give the resulting placements of the rows on
    steps, best first.

    `filled` [rows, signals] says which cells hold a reading.
    """
    found = []
    for clock in clocks(columns, columns.time):
        found.append(_timing(clock, groups, filled))
        if not any(found[-1].rank):
            break
    return sorted(found, key=lambda timing: timing.rank)


def clocks(columns: Columns, used: tuple[int, ...]) -> Iterator[Clock]:
    """Yield the times from each way of parsing the columns `used` as a time, likeliest first."""
    if not used:
        return
    table, cells = columns.table, columns.joined(used)
    if (form := table.choices.time_format) and used == columns.time:
        yield Clock(stamps.in_format(cells, form), 1.0, None, False)
    elif len(used) > 1 or columns.is_stamped(used[0]):
        found = stamps.in_each_order(cells)
        known = [np.isfinite(times).sum() for _, times in found]
        is_guess = sum(count >= (1 - _MOST_LOST) * max(known) for count in known) > 1
        for form, times in found:
            rivals = tuple(other for other, x in found if other and _is_shifted(times, x))
            yield Clock(times, 1.0, form, is_guess, rivals)
    else:
        numbers = columns.loosely(used[0])
        for form, times in stamps.packed(cells, stamps.YEAR_FIRST):
            yield Clock(times, 1.0, form, False)
        yield Clock(numbers, columns.unit_seconds(used[0]), None, epoch_seconds(numbers) is None)
        for form, times in stamps.packed(cells, stamps.OTHER_PACKINGS):
            yield Clock(times, 1.0, form, True)


def _is_shifted(times: Real, others: Real) -> bool:
    """Whether two parsings of a time column differ by the same nonzero offset in every row."""
    shifts = np.unique((others - times)[np.isfinite(times)].round())
    return len(shifts) == 1 and abs(shifts[0]) > 0


def _timing(clock: Clock, groups: list[Rows], filled: NDArray[Any]) -> Timing:
    readings = sum(int(filled[rows].sum()) for rows in groups)
    groups = [rows[np.isfinite(clock.times[rows])] for rows in groups]
    untimed = readings - sum(int(filled[rows].sum()) for rows in groups)
    changes = np.concatenate([np.diff(clock.times[rows]) for rows in groups])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    # If the times mostly fall, the table has its newest row first, so the rows are reversed. Unlike
    # sorting, reversing also puts rows that share a time in order.
    if falls > 4 * rises:
        groups = [rows[::-1] for rows in groups]
    is_ordered = not (rises and falls)
    steps = line_up([clock.times[rows] for rows in groups]) if all(map(len, groups)) else None
    if steps is None:
        return Timing(clock, groups, None, readings, untimed, 0, 0.0, 0.0, is_ordered)
    doubled = sum(
        int(there.sum()) - len(np.unique(own[there]))
        for rows, own in zip(groups, steps.of_rows, strict=True)
        for there in filled[rows].T
    )
    taken = np.unique(np.concatenate(steps.of_rows))
    length, longest = int(taken[-1]) + 1, int(np.diff(taken).max(initial=1)) - 1
    empty, often = 1 - len(taken) / length, 1 - len(taken) / (length - longest)
    return Timing(clock, groups, steps, readings, untimed, doubled, empty, often, is_ordered)


def judged(columns: Columns, found: list[Timing], warnings: list[str]) -> Timing:
    """Give the best of the parsings `found` for the time column, if it is acceptable or the user
    asked for it.

    Otherwise raise an InputError that lists the user's options.
    """
    table, best = columns.table, found[0]
    choices, label = table.choices, columns.time_label
    in_order = f"to take the rows in the file's order, add {choices.advice('time', NONE)}"
    if best.untimed > max(_MOST_LOST * best.readings, 1) and best.loses_rows:
        row = int(np.isnan(best.clock.times).argmax())
        wanted = f" of the form {choices.time_format}" if choices.time_format else ""
        raise InputError(
            f"{table.place(row)}: column {label} holds no readable time{wanted}, here "
            f"({shown(columns.joined(columns.time)[row])}) and for {best.untimed} readings in "
            f"all. Give its form with {choices.name('time_format')}, as for strptime; or, "
            + in_order
        )
    harm = f"leaves {best.empty:.0%} of the steps empty"
    if best.loses_rows:
        harm = f"puts {best.doubled} of {best.readings} readings on steps that have one already"
    if best.is_sound or choices.time or choices.time_format:
        if rivals := " or ".join(choices.advice("time_format", x) for x in best.clock.rivals):
            warnings.append(
                f"{table.name}: column {label} was read as {best.clock.form}. Another order gives "
                f"the same steps on other dates, which an export shows; for that, add {rivals}"
            )
        if best.empty > _MOST_EMPTY:
            warnings.append(f"{table.name}: column {label} {harm}; {in_order}")
        return best
    ways = []
    if name := columns.name_of(columns.time):
        ways.append(f"To use it as it is, add {choices.advice('time', name)}")
    for column in columns.other_times():
        if name := columns.name_of((column,)):
            ways.append(f"to use {table.label(column)}, add {choices.advice('time', name)}")
    ways.append(in_order)
    forms = " or ".join(timing.clock.form or "plain numbers" for timing in found)
    read = f", read as {forms}," if best.clock.is_guess else ""
    raise InputError(
        f"{table.name}: as the time, column {label}{read} {harm}. {'; '.join(ways)}. If it is "
        f"written in another form, give that with {choices.name('time_format')}, as for strptime"
    )
