"""`pareto` asks for the designs that trade objectives best."""
