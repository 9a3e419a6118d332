"""The little of MATLAB that a MATPOWER case uses: matrices, and arithmetic on their columns. Nothing is run."""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from models.errors import LmvError

# What MATPOWER's idx_ functions return, in order.
INDEXES = {
    "idx_bus": """PQ=1 PV=2 REF=3 NONE=4 BUS_I=1 BUS_TYPE=2 PD=3 QD=4 GS=5 BS=6 BUS_AREA=7 VM=8 VA=9 BASE_KV=10 ZONE=11
        VMAX=12 VMIN=13 LAM_P=14 LAM_Q=15 MU_VMAX=16 MU_VMIN=17""",
    "idx_brch": """F_BUS=1 T_BUS=2 BR_R=3 BR_X=4 BR_B=5 RATE_A=6 RATE_B=7 RATE_C=8 TAP=9 SHIFT=10 BR_STATUS=11 PF=14
        QF=15 PT=16 QT=17 MU_SF=18 MU_ST=19 ANGMIN=12 ANGMAX=13 MU_ANGMIN=20 MU_ANGMAX=21""",
    "idx_gen": "GEN_BUS=1 PG=2 QG=3 QMAX=4 QMIN=5 VG=6 MBASE=7 GEN_STATUS=8 PMAX=9 PMIN=10",
}
CONSTANTS = {name: {key: float(k) for key, k in re.findall(r"(\w+)=(\d+)", text)} for name, text in INDEXES.items()}
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tan", "acos", "asin", "atan", "sqrt", "abs")}
OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
TOKEN = re.compile(
    r"""(?<![\w)\]])'[^'\n]*'|"[^"\n]*"|[%#][^\n]*|\.\.\.[^\n]*\n|[\[\]{}();\n]|[^'"%#\[\]{}();\n.]+|."""
)
EVERY_ROW = "EVERY_ROW_"
LONGEST_EXPRESSION = 500


class NotUnderstood(Exception):
    pass


def read_case(text: str) -> dict[str, Any]:
    """Return the fields of the case that the file would return."""
    script = _Script()
    for line, statement in _statements(text):
        if statement == "return":
            break
        try:
            with np.errstate(all="ignore"):
                script.take(statement)
        except (NotUnderstood, SyntaxError, KeyError, IndexError, ValueError, TypeError, AttributeError):
            raise LmvError(
                f"Line {line} is not understood: `{' '.join(statement.split())[:80]}`. "
                "Load the case in MATPOWER, and save it with savecase, which writes plain numbers."
            ) from None
    return script.fields


def _statements(text: str) -> Iterator[tuple[int, str]]:
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?ms)^\s*?%\{\s*?$.*?^\s*?%\}\s*?$", lambda block: "\n" * block[0].count("\n"), text)
    parts: list[str] = []
    depth, line, first = 0, 1, 1
    for token in TOKEN.findall(text + "\n"):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token in (";", "\n") and depth <= 0:
            if statement := "".join(parts).strip():
                yield first, statement
            parts, first = [], line + (token == "\n")
        elif token[0] not in "%#":
            parts.append(" " if token.startswith("...") else token)
        line += token.endswith("\n")
    if parts:
        raise LmvError(f"The bracket opened on line {first} is never closed. The file may be cut short.")


class _Script:
    def __init__(self) -> None:
        self.case = "mpc"
        self.fields: dict[str, Any] = {}
        self.names: dict[str, Any] = {"pi": np.float64(np.pi), "Inf": np.float64(np.inf)}

    def take(self, statement: str) -> None:
        target, _, value = (part.strip() for part in statement.partition("="))
        if header := re.fullmatch(r"function\s+(\w+)", target):
            self.case = header[1]
        elif statement == "define_constants":
            for constants in CONSTANTS.values():
                self.names |= constants
        elif value in CONSTANTS and target.startswith("["):
            self.names |= dict(zip(re.findall(r"\w+|~", target), CONSTANTS[value].values(), strict=False))
        elif field := re.fullmatch(rf"{self.case}\.([\w.]+)", target):
            self.fields[field[1]] = self._literal(value)
        elif re.fullmatch(r"\w+", target) and value and target != self.case:
            self.names[target] = self._value(self._parsed(value))
        elif value:
            matrix, cells = self._cells(self._parsed(target))
            matrix[cells] = self._value(self._parsed(value))
        elif statement not in ("end", "endfunction"):
            raise NotUnderstood

    def _literal(self, text: str) -> Any:
        if re.fullmatch(r"""'[^']*'|"[^"]*"|\{[^{}()]*\}|\{(\s*'[^']*'[\s;,]*)*\}""", text):
            return re.findall(r"""['"]([^'"]*)['"]""", text)
        if not (text.startswith("[") and text.endswith("]")):
            return self._value(self._parsed(text))
        rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", text[1:-1]))
        return np.array([[self._number(cell) for cell in row] for row in rows if row], float, ndmin=2)

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(np.asarray(self._value(self._parsed(cell))).item())

    def _parsed(self, text: str) -> ast.expr:
        """Return an expression as a Python syntax tree, which is only ever walked."""
        if len(text) > LONGEST_EXPRESSION or text.count("^") > 1:  # MATLAB groups powers from the left
            raise NotUnderstood
        text = re.sub(r"\[([\w\s,]*)\]", lambda names: f"[{','.join(names[1].replace(',', ' ').split())}]", text)
        text = re.sub(r"\(\s*:\s*,", f"({EVERY_ROW},", text).replace(".^", "^").replace(".*", "*").replace("./", "/")
        return ast.parse(text.replace("^", "**"), mode="eval").body

    def _cells(self, node: ast.expr) -> tuple[np.ndarray, Any]:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and len(node.args) == 2):
            raise NotUnderstood
        matrix, index = self._value(node.func), []
        for size, argument in zip(matrix.shape, node.args, strict=True):
            whole = isinstance(argument, ast.Name) and argument.id == EVERY_ROW
            chosen = np.arange(1, size + 1) if whole else np.ravel(self._value(argument))
            if (chosen < 1).any() or (chosen % 1).any():
                raise NotUnderstood
            index.append(chosen.astype(int) - 1)
        return matrix, np.ix_(*index)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return self.names[name]
            case ast.Attribute(value=ast.Name(id=name), attr=field) if name == self.case:
                return self.fields[field]
            case ast.List(elts=items):
                return np.array([self._value(item) for item in items], float)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._value(operand)
            case ast.BinOp(left=left, op=op, right=right):
                first, other = self._value(left), self._value(right)
                if np.size(first) > 1 and np.size(other) > 1 and np.shape(first) != np.shape(other):
                    raise NotUnderstood
                return OPERATORS[type(op)](first, other)
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return FUNCTIONS[name](self._value(argument))
            case ast.Call():
                matrix, cells = self._cells(node)
                return matrix[cells]
        raise NotUnderstood
