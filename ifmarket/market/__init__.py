"""The forward problem: clearing, best response and equilibrium."""
