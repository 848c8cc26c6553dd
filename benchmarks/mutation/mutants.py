"""Listing a file's mutants, and putting one into a running process."""

import ast
import gc
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

from benchmarks.mutation.operators import OPERATORS


@dataclass(frozen=True)
class Mutant:
    path: Path
    operator: str
    occurrence: int
    line: int
    statement_line: int

    @property
    def key(self) -> str:
        return f"{self.path} {self.operator} {self.occurrence}"

    def source(self) -> str:
        return str(mutate_code(self.path.read_text(), OPERATORS[self.operator], self.occurrence))

    def replacements(self) -> dict[CodeType, CodeType] | None:
        """New code for old. None if it does not compile, or would not fit the closures that functions already have."""
        filename = str(self.path.resolve())
        try:
            old, new = (
                _definitions(compile(text, filename, "exec")) for text in (self.path.read_text(), self.source())
            )
        except SyntaxError:
            return None
        pairs = {code: new[place] for place, code in old.items() if place in new}
        return pairs if all(code.co_freevars == pairs[code].co_freevars for code in pairs) else None

    def describe(self) -> str:
        before, after = (text.splitlines()[self.line - 1].strip() for text in (self.path.read_text(), self.source()))
        return f"{self.path}:{self.line}\n  - {before}\n  + {after}"


def mutants_of(path: Path) -> Iterator[Mutant]:
    """Those inside functions. Constants and defaults are read on import, before a mutant is put in."""
    source = path.read_text()
    nodes, statement_lines = list(ast_nodes(get_ast(source))), _statement_lines(source)
    for name, operator in OPERATORS.items():
        lines = (start[0] for node in nodes for start, _ in operator.mutation_positions(node))
        for occurrence, line in enumerate(lines):
            if line in statement_lines:
                yield Mutant(path, name, occurrence, line, statement_lines[line])


def _statement_lines(source: str) -> dict[int, int]:
    """For each line in a function's body, where its innermost statement starts."""
    functions = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    nodes = (node for function in functions for statement in function.body for node in ast.walk(statement))
    return {
        line: node.lineno
        for node in nodes
        if isinstance(node, ast.stmt)
        for line in range(node.lineno, (node.end_lineno or node.lineno) + 1)
    }


class LoadedCode:
    """This process's functions. Swapping their code spares each mutant the seconds that importing takes."""

    def __init__(self) -> None:
        self._functions: defaultdict[CodeType, list[FunctionType]] = defaultdict(list)
        gc.unfreeze()  # the tests' conftest freezes them, and frozen objects are not listed
        for each in gc.get_objects():
            if type(each) is FunctionType:
                self._functions[each.__code__].append(each)

    def swap(self, replacements: dict[CodeType, CodeType]) -> None:
        """There is no way back, so call it in a forked process."""
        if not any(map(self._functions.get, replacements)):
            raise RuntimeError("none of the file's functions is loaded, so the mutant would seem to survive")
        for old, new in replacements.items():
            for function in self._functions[old]:
                if function.__code__.co_filename == old.co_filename:
                    function.__code__ = new


def _definitions(code: CodeType) -> dict[tuple[str, int], CodeType]:
    found = {(code.co_qualname, code.co_firstlineno): code}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            found |= _definitions(constant)
    return found
