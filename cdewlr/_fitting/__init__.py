"""From a specification and its rows to the maximum of the likelihood."""
