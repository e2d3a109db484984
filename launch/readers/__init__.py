"""Readers of users' files: plain functions from text or bytes to values.

Each reads a file rightly or raises BadFile with one question. None knows of scenarios.
"""
