"""Threads for kernels, which release the GIL."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


class Team:
    """The calling thread and `size - 1` others."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(max(size - 1, 1), "phylovi")

    def each(self, job: Callable[[int], object]) -> None:
        """Run job(member) once on every member."""
        futures = [self._pool.submit(job, member) for member in range(1, self.size)]
        job(0)
        for future in futures:
            future.result()

    def share(self, count: int, job: Callable[[int, int], object]) -> None:
        """Run job(member, item) for every item below `count`, each on the first member that is free."""
        items, lock = iter(range(count)), threading.Lock()

        def work(member: int) -> None:
            while True:
                with lock:
                    item = next(items, None)
                if item is None:
                    return
                job(member, item)

        self.each(work)
