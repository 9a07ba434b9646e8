"""Making the solvers fail on purpose."""

from itertools import count

import highspy

from flexmarket import highs


def fail_highs(monkeypatch, fails, at_the_end=False):
    """A run of HiGHS ends in "Solve error" if `fails(its number, its model)`.

    With `at_the_end`, it does its work first. Returns a list that gains the failed runs' numbers.
    """
    run = highs._Attempt.run
    numbers = count()
    failed = []

    def failing_run(attempt, report):
        number = next(numbers)
        if not fails(number, attempt._model):
            return run(attempt, report)
        if at_the_end:
            run(attempt, report)
        failed.append(number)
        return highspy.HighsModelStatus.kSolveError

    monkeypatch.setattr(highs._Attempt, "run", failing_run)
    return failed
