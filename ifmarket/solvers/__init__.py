"""The solver gateway. Every model reaches its solver through `gateway.solve`."""
