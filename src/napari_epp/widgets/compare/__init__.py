"""The Compare widget, with a module for each of its tools."""
