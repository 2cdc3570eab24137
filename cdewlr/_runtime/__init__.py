"""Threads, progress and partitions: how work reaches all the rows."""
