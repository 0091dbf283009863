"""Deblurring of one signal, plane or volume: arrays in, arrays out."""
