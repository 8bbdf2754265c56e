"""Writes a machine as the input of the tracking code elegant, and reads its output as a run.

Times are absolute in elegant: bucket k passes the cavities at k/f_rf in turn 0.
"""
