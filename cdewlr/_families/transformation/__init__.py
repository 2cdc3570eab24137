"""Transformation models: T(y) = location + scale · z, where z is named and T is learned."""
