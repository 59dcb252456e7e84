"""A formula on data that are not in memory. Each jackknife reads them, once and with its labels.

The formula is then evaluated on the whole frame, as it is in memory. So no term can take its levels
or its state from a part of the rows.
"""

import copy
import gc
import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jkfast._rows.columns import omits
from jkfast._rows.field import library, pandas_index
from jkfast._rows.formula.evaluate import Columns, evaluate, parse
from jkfast._rows.formula.factors import SHIELD
from jkfast._rows.formula.reading import reading_of
from jkfast._rows.labels.several import combined
from jkfast._rows.origin import no_such_column
from jkfast._rows.runner import Runner
from jkfast._rows.stored.as_pandas import stored_frame
from jkfast._rows.stored.lazy import Company, LazyFrame
from jkfast._rows.stored.spill import Order
from jkfast._types import Data, NanPolicy

MANY_ROWS = 2**16


class Deferred:
    def __init__(
        self,
        formula: str,
        source: LazyFrame,
        extras: Mapping[str, Data],
        nan_policy: NanPolicy,
        context: Mapping[str, Any],
    ) -> None:
        omits(nan_policy)
        self.formula = formula
        self.source = source
        self.nan_policy = nan_policy
        self.extras = {name: value for name, value in extras.items() if value is not None}
        self._check_names(self.extras)
        parsed = parse(formula, source.names, self.extras)
        self.effects = parsed.parts.effects
        texts: dict[str, list[str]] = {"lookup": [], "python": []}
        for factor in parsed.factors:
            texts[factor.eval_method.value].append(factor.expr.replace(SHIELD, ""))
        for part in parsed.parts.after_the_bar:
            is_name = part in source.names or part.isidentifier()
            texts["lookup" if is_name else "python"].append(part)
        for name in texts["lookup"]:
            if name not in source.names and name not in context:
                raise no_such_column("formula", name, source.names)
        try:
            self.reading = reading_of(texts["lookup"], texts["python"], source.names, context)
        except SyntaxError as error:
            raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
        # A module cannot be pickled, so it is kept by its name.
        variables = self.reading.variables
        self.modules = {k: v.__name__ for k, v in variables.items() if isinstance(v, ModuleType)}
        for name, value in list(variables.items()):
            if name in self.modules:
                del variables[name]
            elif type(value) in (list, set, dict, np.ndarray) or library(value) == "pandas":
                # The formula is evaluated later, and must see the values as they are now.
                variables[name] = copy.copy(value)

    def _check_names(self, given: Mapping[str, Data]) -> None:
        for argument, name in given.items():
            if not isinstance(name, str):
                raise TypeError(
                    f"With a frame that is not in memory, {argument} must be the name of one of "
                    "its columns. Add that column to the frame."
                )
            if name not in self.source.names:
                raise no_such_column(argument, name, self.source.names)

    def _frame(
        self, labels: Mapping[str, Data], order: Order | None, run: Runner, every: list["Deferred"]
    ) -> Data:
        """It has the columns of all the call's formulas, which show whether their rows pair."""
        parts = {argument: combined(name, self.source.names) for argument, name in labels.items()}
        for argument, names in parts.items():
            for name in names:
                self._check_names({argument: name})
        wanted = {name for own in every for name in (*own.reading.columns, *own.extras.values())}
        wanted.update(*parts.values())
        names = [name for name in self.source.names if name in wanted]
        if order and all(own.reading.is_orderless for own in every):
            order = Order(parts[order.clusters][0], order.strata and parts[order.strata][0])
        else:
            order = None
        computed = {name for own in every for name in own.reading.computed}
        return stored_frame(self.source, names, computed, order, run)

    def evaluate(
        self, labels: Mapping[str, Data], order: Order | None, run: Runner, company: Company | None
    ) -> Columns:
        """`labels` has a column's name for each of the jackknife's arguments."""
        every, frames = company or Company([self], {})
        if (key := id(self.source.given)) not in frames:
            frames[key] = self._frame(labels, order, run, every)
        frame, reading = frames[key], self.reading
        for name, value in reading.variables.items():
            if pandas_index(value) is not None and len(value) == len(frame):
                raise TypeError(
                    f"The formula uses the series {name}, but a frame that is not in memory has no "
                    "index to match it by. Make it a column, or use its .to_numpy() to match rows "
                    "by position."
                )
        modules = {name: importlib.import_module(own) for name, own in self.modules.items()}
        context = reading.variables | modules
        columns = evaluate(self.formula, frame, self.extras, self.nan_policy, context)
        if len(frame) > MANY_ROWS:
            # formulaic's working copies are in cycles, and would keep their files for long.
            gc.collect()
        return columns
