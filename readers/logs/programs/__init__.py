"""A reader for the output of each program that measures a link."""
