"""The Deblur widget and its parts."""
