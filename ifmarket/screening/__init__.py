"""Looking for faults in a history before it is trusted. The scenario that the user gave is left as it is."""
