"""Fitting codes of two stages, and measuring what their searches must read.

The codes may cause about half of the misses that a recall allows, and bits go to the axes where they
lower the error most. The calibration table then comes from real searches, which widen the scan or
the shortlist, whichever gains more for its time.
"""
