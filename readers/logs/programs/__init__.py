"""A reader for the output of each program that measures a link.

Each has `recognises(head)`, which judges the start of a file, and `parse(text, choice)`, where
`choice` picks a host, a hop or a direction. `traces.py` lists them.
"""
