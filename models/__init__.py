"""The declarative Pyomo models, one to a file. They read no file and call no solver."""
