"""Reading, checking and writing scenarios. Nothing here knows about markets or solvers."""
