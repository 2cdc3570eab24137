"""One file a method. Each takes a likelihood and returns a ``Solution``."""
