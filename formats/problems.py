"""A collector of what is wrong with a file, so that all of it is reported at once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from phylovi_tf.errors import InputError, Problem


class Problems:
    """The problems and notices of one file. Each is kept once."""

    def __init__(self, file: str | None = None) -> None:
        self.file = file
        self._problems: dict[Problem, None] = {}
        self._notices: dict[str, None] = {}

    def __bool__(self) -> bool:
        return bool(self._problems)

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(self._notices)

    def notice(self, text: str) -> None:
        self._notices[text] = None

    def add(self, cause: str, remedy: str = "", line: int | None = None) -> None:
        """Record a problem, and go on."""
        self._problems[Problem(cause, remedy, self.file, line)] = None

    def error(self, cause: str, remedy: str = "", line: int | None = None) -> InputError:
        """An error in this file, to raise where reading cannot go on."""
        return InputError(Problem(cause, remedy, self.file, line))

    @contextmanager
    def collecting(self, line: int | None = None) -> Iterator[None]:
        """Record an InputError raised in the block, and go on after it. A problem without a place gets this one."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self._problems[replace(problem, file=problem.file or self.file, line=problem.line or line)] = None

    def raise_if_any(self) -> None:
        """Raise everything recorded, in the order of the file. A problem on many lines is told once."""
        groups: dict[Problem, list[Problem]] = {}
        for problem in sorted(self._problems, key=lambda problem: problem.line or 0):
            groups.setdefault(replace(problem, line=None), []).append(problem)
        told = [problem for group in groups.values() for problem in (group if len(group) <= 5 else [_summary(group)])]
        if told:
            raise InputError(*sorted(told, key=lambda problem: problem.line or 0))


def _summary(group: list[Problem]) -> Problem:
    cause = f"{group[0].cause.rstrip('.')} (and on {len(group) - 1} more lines, up to line {group[-1].line})"
    return replace(group[0], cause=cause)
