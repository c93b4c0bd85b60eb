"""The models of how suppliers offer. Each is a folder that implements `Game`."""
