"""Why a run has no solution, and which change to its scenario would help, in words."""
