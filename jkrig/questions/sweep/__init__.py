"""`sweep` asks how a measure moves along one or two design variables."""
