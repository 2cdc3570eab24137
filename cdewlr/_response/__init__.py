"""Where the response lives, and the scale on which a formula sees it."""
