"""What the clearing model adds to the paper's market. Each part is empty where the data do not ask for it."""
