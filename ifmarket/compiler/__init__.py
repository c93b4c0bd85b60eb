"""From the built Pyomo clearing model to its matrix form, for every period."""
