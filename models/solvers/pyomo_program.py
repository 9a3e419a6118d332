"""A linear Pyomo model as a LinearProgram, to which more rows may then be added as matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from models.arrays import FloatArray, IntArray
from models.solvers.linear import LinearProgram


class PyomoProgram(LinearProgram):
    def __init__(self, model: Any, options: dict[str, Any] | None = None) -> None:
        super().__init__(options)
        form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
        self.pyomo_variables, self._column = list[Any](), dict[int, int]()
        self.row = {row.constraint: number for number, row in enumerate(form.rows)}
        self.set_cost(self.columns(form.columns), form.c.toarray()[0])
        matrix, sense = form.A.tocoo(), np.array([row.bound_type for row in form.rows])
        low, high = np.where(sense <= 0, form.rhs, -np.inf), np.where(sense >= 0, form.rhs, np.inf)
        self.constrain(len(sense), [(matrix.row, matrix.col, matrix.data)], low, high)

    def columns(self, variables: Sequence[Any]) -> IntArray:
        """Return the columns of these Pyomo variables. One that is in no row of the model gets a new column."""
        new = {id(variable): variable for variable in variables if id(variable) not in self._column}
        bounds = np.array([variable.bounds for variable in new.values()], float).reshape(-1, 2)
        low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        self._column |= zip(new, self.variables(len(new), low, high).tolist(), strict=True)
        self.pyomo_variables += new.values()
        return np.array([self._column[id(variable)] for variable in variables], np.int64)

    def load(self, x: FloatArray) -> None:
        """Give the model's variables their values in a solution."""
        for variable in self.pyomo_variables:
            variable.set_value(float(x[self._column[id(variable)]]), skip_validation=True)
