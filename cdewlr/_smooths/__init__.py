"""The penalised bases behind ``s()``."""
