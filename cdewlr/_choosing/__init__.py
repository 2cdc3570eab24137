"""What the user left to the data: the terms of a dot, the transform and the shape."""
