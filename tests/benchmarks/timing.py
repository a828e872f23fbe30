"""Timing that a busy host disturbs little."""

import time

import numpy as np


def least(*calls, rounds=7, clock=time.process_time):
    """The least seconds of each call, after one run that compiles.

    The calls take turns, so that a slow spell of the machine reaches all of them.
    """
    times = np.empty((1 + rounds, len(calls)))
    for at in np.ndindex(times.shape):
        start = clock()
        calls[at[1]]()
        times[at] = clock() - start
    return times[1:].min(axis=0)


def over(numerator, denominator, **options):
    """The time of one call over that of another."""
    return float(np.divide(*least(numerator, denominator, **options)))
