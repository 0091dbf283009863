"""The default method: the paper's idea, with its constraint relaxed to the noise level.

Everything here works on volumes (z, y, x); a plane or a signal has leading axes of length 1.
"""
