"""Fleets as arrays: best responses, schedules and bills. Knows no market and no mosaik."""
