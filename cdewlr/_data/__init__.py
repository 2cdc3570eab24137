"""The one door for data: tables, the values that travel beside them, and complete rows."""
