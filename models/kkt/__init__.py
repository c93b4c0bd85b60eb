"""What the best response and the Nash model need beyond the paper: other rows, and bounds for big-M."""
