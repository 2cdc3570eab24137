"""Supports, quadrature and the block-wise likelihood, on arrays alone.

Data rows run along the *last* axis of every array here, so that a sum over nodes adds
contiguous vectors.
"""
