"""Means, totals and ratios of any number of columns, for the whole sample or by group."""

from typing import ClassVar, get_args

from jkfast._checks import check_choice
from jkfast._deviations.weighing import NARROW
from jkfast._kernels.statistics import cells
from jkfast._kernels.statistics.moment_changes import Moment
from jkfast._models.names import TableNames
from jkfast._models.protocol import Fit, PairLimits, Request
from jkfast._models.statistics.moments import MomentModel
from jkfast._models.statistics.tables.by import with_groups
from jkfast._models.statistics.tables.table_fit import TableFit
from jkfast._rows.columns import Column
from jkfast._rows.field import Gaps
from jkfast._types import Data, TableNanPolicy


class _TableModel(MomentModel):
    _entries: ClassVar[cells.Entry]
    # Without groups, up to this many columns go to `MomentFit`, which gets the whole covariance in
    # its first pass. `TableFit` serves any table, but there the covariance takes a pass more.
    _most_plain: ClassVar[int]
    _names: TableNames

    def _read(
        self,
        columns: dict[str, Column],
        by: Data | None,
        policy: TableNanPolicy,
        **weights: Data | None,
    ) -> None:
        check_choice("nan_policy", policy, get_args(TableNanPolicy))
        gaps = Gaps("by-column", policy == "by-column")
        columns = {name: column._replace(gaps=gaps) for name, column in columns.items()}
        plain = "omit" if policy == "by-column" else policy
        self._rows, groups = with_groups(columns, by, plain, weights)
        key = next(iter(columns))
        field = self._rows.fields[key]
        single = field.width == 1 and (key == "y" or not field.names)
        names = (type(self).__name__.lower(),) if single else field.names
        self._names = TableNames(names or field.width, field.argument, *groups)

    def _fit(self, request: Request) -> Fit:
        is_plain = self._names.groups is None and not self._rows.fields["X"].keeps_gaps
        if is_plain and self._names.width <= self._most_plain:
            return super()._fit(request)
        return TableFit.of(self._entries, type(self).__name__, self._rows, self._names, request.run)


class Mean(_TableModel):
    """The mean of each column. With `transform`, any smooth function of means.

    Parameters
    ----------
    x : array_like or frame, shape (n,) or (n, p)
    by : array_like or frame, shape (n,) or (n, k), optional
        A label for each row, or several. There is then an estimate for each label and column,
        under the design of the whole sample. The labels are sorted, and vary slowest.
    weights, freq_weights
        As in `OLS`.
    nan_policy : {"raise", "omit", "by-column"}, default "raise"
        "omit" leaves out a row that has any missing value. With "by-column", such a value takes
        its row out of that column only.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 6.0]))
    >>> r.estimate, r.standard_error.round(3), r.transform(lambda m: m**2).bias.round(3)
    (array([3.]), array([1.528]), array([2.333]))
    >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 6.0, 8.0], by=["a", "b", "a", "b"]))
    >>> r.names, r.estimate
    (('a', 'b'), array([3.5, 5. ]))
    """

    _kind = Moment.MEAN
    _entries = cells.Entry.MEAN
    _most_plain = NARROW

    def __init__(
        self,
        x: Data,
        *,
        by: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: TableNanPolicy = "raise",
    ) -> None:
        columns = {"X": Column("x", x, matrix=True)}
        self._read(columns, by, nan_policy, weights=weights, freq_weights=freq_weights)


class Total(_TableModel):
    """The weighted total of each column.

    The sample is taken to be a survey's. When a unit leaves, the rest of its stratum, or of the
    sample, is weighted up; and a row without weight still counts in the design.

    Parameters
    ----------
    x : array_like or frame, shape (n,) or (n, p)
    by, weights, freq_weights, nan_policy
        As in `Mean`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Total(range(1, 11), weights=[5] * 10), blocks=5)
    >>> r.estimate, r.standard_error.round(2)
    (array([275.]), array([70.71]))
    """

    _entries = cells.Entry.TOTAL
    _most_plain = 0
    _is_total = True
    _pairs = PairLimits(2000, unasked=0)  # pairs refuse a subpopulation, so they are no default

    def __init__(
        self,
        x: Data,
        *,
        by: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: TableNanPolicy = "raise",
    ) -> None:
        columns = {"X": Column("x", x, matrix=True)}
        self._read(columns, by, nan_policy, weights=weights, freq_weights=freq_weights)


class Ratio(_TableModel):
    """The ratio of two means, Σy / Σx.

    Parameters
    ----------
    y, x : array_like or frame, shape (n,) or (n, k)
        The numerators and the denominators, paired by position. One denominator may serve all.
    by, weights, freq_weights, nan_policy
        As in `Mean`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Ratio([2.0, 5.0, 5.0, 9.0], [1.0, 2.0, 3.0, 4.0]))
    >>> r.estimate.round(2), r.standard_error.round(3)
    (array([2.1]), array([0.202]))
    """

    _kind = Moment.RATIO
    _entries = cells.Entry.RATIO
    _most_plain = 1
    _undefined = "The mean of x is zero, so the ratio is undefined. Check the denominator."

    def __init__(
        self,
        y: Data,
        x: Data,
        *,
        by: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: TableNanPolicy = "raise",
    ) -> None:
        columns = {"y": Column("y", y, matrix=True), "X": Column("x", x, matrix=True)}
        self._read(columns, by, nan_policy, weights=weights, freq_weights=freq_weights)
        above, below = (self._rows.fields[key].width for key in ("y", "X"))
        if below not in (1, above):
            raise ValueError(
                f"x has {below:,} columns but y has {above:,}. Give one denominator, or one for "
                "each numerator."
            )
