"""Choosing sensors among candidates, so that the error of the recovery is small.

In shapes, c counts the candidates, m the sensors of a set, J the snapshots and r the vectors of
their basis. A set is an array of the candidates' numbers, and begins with the installed sensors.
"""
